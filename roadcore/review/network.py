"""The network that is counted: the base streets, and the new roads that are sure enough or were accepted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import geopandas as gpd
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.changes.conflate import conflate
from roadcore.geo import crs_of
from roadcore.graph.repaired import with_repairs
from roadcore.review.history import Entry, corrections_in
from roadcore.review.outcomes import View, outcomes_frame
from roadcore.review.stranded import corrected_streets
from roadcore.segmentation.evidence import Evidence
from roadcore.segmentation.seen import seen_share
from roadcore.settings import Changes, Columns, Width
from roadcore.sources.imagery.scene import Scene
from roadcore.width.calibrate import calibrate
from roadcore.width.estimates import WIDTH_COLUMNS, scaled_widths
from roadcore.width.measure import with_widths
from roadcore.width.right_of_way import with_right_of_way

_CARRIED = ["change_id", "source", "confidence", *WIDTH_COLUMNS, "width_source", "geometry"]


class DetectedStreets(NamedTuple):
    """The imagery's own streets, the repaired `gaps` among them, the ground that it covers, and what it shows."""

    streets: gpd.GeoDataFrame
    gaps: gpd.GeoDataFrame | None
    covered: BaseGeometry
    scene: Scene
    evidence: Evidence


class MappedStreets(NamedTuple):
    """The map's own streets, and the ground that it covers."""

    streets: gpd.GeoDataFrame
    covered: BaseGeometry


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
    detected: DetectedStreets | None,
    mapped: MappedStreets | None,
    changes: gpd.GeoDataFrame,
    corrections: Sequence[Entry],
    settings: NetworkSettings,
    *,
    witness: DetectedStreets | None = None,
) -> JoinedNetwork:
    """Join the new roads to the mapped or else the detected streets, calibrate the widths, and apply corrections.

    Args:
        detected: What the imagery gives, if there is any.
        mapped: What the map gives, if there is one. At least one of the two is needed.
        changes: The proposed changes, with reviewers' decisions.
        corrections: The entries of the history that correct the streets.
        settings: Any survey and rights of way that they name are read here.
        witness: What the imagery gives through an untaught model, if `detected` comes from another.
    """
    base = next(source.streets for source in (mapped, detected) if source)
    gaps = detected.gaps if detected and detected.gaps is not None else gpd.GeoDataFrame(geometry=[], crs=base.crs)
    joins = gaps.geometry.to_numpy()
    scene, evidence = (detected.scene, detected.evidence) if detected else (None, None)
    if detected:
        changes = changes[changes.intersects(detected.covered)].reset_index(drop=True)
    changes = with_widths(changes, settings.width, scene, evidence, joins)
    streets = counted_streets(base, changes, joins, settings.changes)
    if detected:
        streets = streets.assign(seen_share=seen_share(streets, (witness or detected).evidence))

    calibration = None
    if survey := settings.width.survey:
        streets, calibration = calibrate(streets, survey, settings.columns)
    if rights_of_way := settings.width.right_of_way:
        streets = with_right_of_way(streets, rights_of_way, settings.columns)
    factor = calibration["factor"] if calibration else 1.0

    covered = next(source.covered for source in (detected, mapped) if source)
    view = View.of(covered, has_map=mapped is not None, has_imagery=detected is not None)
    corrected = corrected_streets(streets, corrections_in(corrections), changes, view, settings.street_classes)
    return JoinedNetwork(
        streets=corrected.lines,
        uncorrected=streets if corrections or len(corrected.removed) else None,
        removed=corrected.removed,
        corrections=outcomes_frame(corrections, corrected.outcomes, crs_of(streets).to_string()),
        changes=scaled_widths(changes, factor),
        detected=scaled_widths(detected.streets, factor) if detected else None,
        witness=scaled_widths(witness.streets, factor) if witness else None,
        mapped=scaled_widths(mapped.streets, factor) if mapped else None,
        gaps=gaps,
        calibration=calibration,
    )


def roads_to_count(changes: gpd.GeoDataFrame, settings: Changes) -> gpd.GeoDataFrame:
    """Return each new road that was accepted, or that is undecided and of `count_from` confidence."""
    accepted = changes["status"] == "accepted"
    sure = changes["status"].isin(["open", "unsure"]) & (changes["confidence"] >= settings.count_from)
    return changes.loc[(changes["kind"] == "new") & (accepted | sure), _CARRIED]


def counted_streets(
    base: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, gaps: Array, settings: Changes
) -> gpd.GeoDataFrame:
    """Join the `roads_to_count` to the `base` streets."""
    return with_repairs(conflate(base, roads_to_count(changes, settings)), gaps)
