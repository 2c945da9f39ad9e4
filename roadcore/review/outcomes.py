"""What becomes of a correction in one run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.geo import WGS84, project
from roadcore.review.history import Correction, Entry, in_words, lines_of
from roadcore.text import counted, listed

_BEYOND_MAP_M = 100.0


class Outcome(StrEnum):
    """The values of `outcome` in the layer `corrections`."""

    APPLIED = "applied"
    NOT_NEEDED = "no longer needed"
    """The sources now have it so, or no longer have its street."""
    OUT_OF_VIEW = "out of view"
    """The run does not cover its ground, or lacks the source that it is about."""
    UNMATCHED = "unmatched"
    """Its street has changed too much to be known again, so none of it is applied."""


@dataclass(frozen=True)
class View:
    """What a run can see. With no `ground`, that is everywhere."""

    ground: BaseGeometry | None = None
    has_map: bool = True
    has_imagery: bool = True

    @classmethod
    def of(cls, covered: BaseGeometry, *, has_map: bool, has_imagery: bool) -> "View":
        """Return a run's view.

        A map's outline follows its streets, and the very streets that it lacks may lie beyond.
        """
        return cls(covered if has_imagery else covered.envelope.buffer(_BEYOND_MAP_M), has_map, has_imagery)

    def reaches(self, lines: Array) -> Mask:
        """Mark the lines that lie on the ground, wholly or in part."""
        if self.ground is None:
            return np.ones(len(lines), bool)
        return np.asarray(shapely.intersects(self.ground, lines))


def outcomes_frame(entries: Sequence[Entry], outcomes: Sequence[Outcome], crs: str) -> gpd.GeoDataFrame:
    """Return the layer `corrections`: each entry of the history that is a standing correction, with its outcome."""
    actions = [entry.action for entry in entries if isinstance(entry.action, Correction)]
    texts = {
        "outcome": list(map(str, outcomes)),
        "tool": [action.tool for action in actions],
        "what": list(map(in_words, actions)),
        "who": [entry.who for entry in entries],
        "at": [entry.at for entry in entries],
        "comment": [entry.comment for entry in entries],
    }
    table = {"entry": np.array([entry.number for entry in entries], np.int64)}
    lines = project(np.array([lines_of(action) for action in actions], object), WGS84, crs)
    return gpd.GeoDataFrame(
        table | {name: pd.array(cast(list[str], cells), "str") for name, cells in texts.items()},
        geometry=lines,
        crs=crs,
    )


def unmatched_warnings(corrections: pd.DataFrame) -> Iterator[str]:
    """Yield a warning if any correction is unmatched."""
    if len(entries := corrections.loc[corrections["outcome"] == Outcome.UNMATCHED, "entry"]):
        yield (
            f"Not applied, as the streets have changed too much to be known again: "
            f"{counted(len(entries), 'correction')} "
            f"(history {'entries' if len(entries) > 1 else 'entry'} {listed(entries, 10)}). Mend or retire them under "
            "Correct in the dashboard."
        )
