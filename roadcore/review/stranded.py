"""What is left to count once reviewers have taken streets away."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.frames import optional
from roadcore.graph.groups import linked_groups
from roadcore.graph.overlap import lines_near
from roadcore.graph.vertices import as_complex
from roadcore.review.corrections import Corrected, apply_corrections
from roadcore.review.history import Correction
from roadcore.review.outcomes import View
from roadcore.settings import Indicators
from roadcore.sources.maps.ways import is_street

_LONGEST_M = 500.0
"""A larger network that has been cut off is more likely real than not, and stays."""
_HUNG_ON_M = 3.0
_AT_EDGE_M = 15.0


def corrected_streets(
    streets: gpd.GeoDataFrame,
    corrections: Sequence[Correction],
    changes: gpd.GeoDataFrame,
    view: View,
    street_classes: tuple[str, ...],
) -> Corrected:
    """Apply corrections, and take out what is then no street: ways of another class, and stranded pieces.

    A piece is stranded if it hung on a street that was removed or on one of the `changes` that was rejected, and now
    joins nothing. It stays if it is mapped, if a reviewer vouched for it, or if it may go on beyond the imagery.
    """
    applied = apply_corrections(streets, corrections, view)
    lines, removed = applied.lines, applied.removed
    classes = lines[["highway"]].assign(service=None)
    is_reclassed = lines["corrected"].str.contains("class|drawn", na=False) & lines["highway"].notna()
    no_street = is_reclassed & ~is_street(classes, Indicators(street_classes=street_classes))
    removed, lines = pd.concat([removed, lines[no_street].assign(corrected="class")]), lines[~no_street]

    is_rejected = (changes["kind"] == "new") & (changes["status"] == "rejected")
    gone = np.concatenate([removed.geometry.to_numpy(), changes.geometry.to_numpy()[is_rejected]])
    accepted = changes.loc[changes["status"] == "accepted", "change_id"]
    is_accepted = optional(lines, "change_id").isin(accepted)
    is_vouched = (
        (lines["source"] != "detected")
        | is_accepted
        | lines["corrected"].str.contains("class|width|right_of_way|moved", na=False)
    )
    stranded = _stranded(
        lines.geometry.to_numpy(), is_vouched.to_numpy(), gone, view.ground if view.has_imagery else None
    )
    removed = pd.concat([removed, lines[stranded].assign(corrected="stranded")], ignore_index=True)
    return Corrected(lines[~stranded].reset_index(drop=True), removed, applied.outcomes)


def _stranded(lines: Array, is_vouched: Mask, gone: Array, covered: BaseGeometry | None) -> Mask:
    if not len(gone) or not len(lines):
        return np.zeros(len(lines), bool)
    ends = [as_complex(shapely.get_coordinates(shapely.get_point(lines, end))) for end in (0, -1)]
    nodes, numbers = np.unique(np.concatenate(ends), return_inverse=True)
    first, last = numbers.reshape(2, -1)
    part = linked_groups(np.column_stack([first, last]), len(nodes))[first]
    length_m = np.bincount(part, shapely.length(lines))
    is_loose = np.isin(part, part[lines_near(lines, gone, _HUNG_ON_M)]) & ~np.isin(part, part[is_vouched])
    is_loose &= (length_m[part] < _LONGEST_M) & (part != length_m.argmax())
    if covered is not None:
        leaves = shapely.dwithin(covered.boundary, lines[is_loose], _AT_EDGE_M)
        is_loose &= ~np.isin(part, part[is_loose][leaves])
    return np.asarray(is_loose)
