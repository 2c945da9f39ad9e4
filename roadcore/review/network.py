"""The network that is counted: the base streets, and the new roads that are sure enough or were accepted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import geopandas as gpd
from shapely.geometry.base import BaseGeometry

from roadcore.changes.stage import add_new_roads
from roadcore.geo import crs_of
from roadcore.graph.repaired import repaired_gaps
from roadcore.provenance import provenance_of
from roadcore.review.history import Entry, corrections_in
from roadcore.review.outcomes import View, outcomes_frame
from roadcore.review.stranded import corrected_streets
from roadcore.segmentation.seen import seen_share
from roadcore.settings import Changes, Columns, Width
from roadcore.width.calibrate import calibrate
from roadcore.width.estimates import scaled_widths
from roadcore.width.right_of_way import with_right_of_way


class NetworkSettings(NamedTuple):
    """The settings that decide which streets are counted, and how wide they are."""

    changes: Changes
    width: Width
    columns: Columns
    street_classes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class JoinedNetwork:
    """The `streets` that are counted, beside each source's own, all with calibrated widths.

    If reviewers' work has altered the streets, `uncorrected` has them as they were, and `removed` what was taken out.
    """

    streets: gpd.GeoDataFrame
    uncorrected: gpd.GeoDataFrame | None
    removed: gpd.GeoDataFrame
    corrections: gpd.GeoDataFrame
    """Each standing correction, with its outcome."""
    changes: gpd.GeoDataFrame
    detected: gpd.GeoDataFrame | None
    witness: gpd.GeoDataFrame | None
    """The streets that an untaught model finds, if the `detected` ones come from a model that may know the map."""
    mapped: gpd.GeoDataFrame | None
    gaps: gpd.GeoDataFrame
    calibration: dict[str, int | float] | None


def join_network(
    detected: gpd.GeoDataFrame | None,
    mapped: gpd.GeoDataFrame | None,
    changes: gpd.GeoDataFrame,
    corrections: Sequence[Entry],
    covered: BaseGeometry,
    settings: NetworkSettings,
    *,
    witness: gpd.GeoDataFrame | None = None,
) -> JoinedNetwork:
    """Join the new roads to the mapped or else the detected streets, calibrate the widths, and apply corrections.

    Args:
        detected: The imagery's streets with their provenance, if there is imagery.
        mapped: The map's, if there is a map. At least one of the two is needed.
        changes: The proposed changes, with reviewers' decisions.
        corrections: The entries of the history that correct the streets.
        covered: The ground that the sources cover.
        settings: Any survey and rights of way that they name are read here.
        witness: The streets that an untaught model finds, with their provenance, if `detected` comes from another.
    """
    base = next(source for source in (mapped, detected) if source is not None)
    gaps = gpd.GeoDataFrame(geometry=repaired_gaps(base if detected is None else detected), crs=base.crs)
    known = replace(provenance_of(detected), width=settings.width)
    streets, changes = add_new_roads(base, changes, gaps.geometry.to_numpy(), known, settings.changes)
    if untaught := provenance_of(witness).roads:
        streets = streets.assign(seen_share=seen_share(streets, untaught))

    calibration = None
    if survey := settings.width.survey:
        streets, calibration = calibrate(streets, survey, settings.columns)
    if rights_of_way := settings.width.right_of_way:
        streets = with_right_of_way(streets, rights_of_way, settings.columns)
    factor = calibration["factor"] if calibration else 1.0

    view = View.of(covered, has_map=mapped is not None, has_imagery=detected is not None)
    corrected = corrected_streets(streets, corrections_in(corrections), changes, view, settings.street_classes)
    return JoinedNetwork(
        streets=corrected.lines,
        uncorrected=streets if corrections or len(corrected.removed) else None,
        removed=corrected.removed,
        corrections=outcomes_frame(corrections, corrected.outcomes, crs_of(streets).to_string()),
        changes=scaled_widths(changes, factor),
        detected=None if detected is None else scaled_widths(detected, factor),
        witness=None if witness is None else scaled_widths(witness, factor),
        mapped=None if mapped is None else scaled_widths(mapped, factor),
        gaps=gaps,
        calibration=calibration,
    )
