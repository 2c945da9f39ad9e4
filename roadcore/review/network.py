"""The network that is counted: the base streets, and the new roads that are sure enough or were accepted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask, optional
from roadcore.conflation.second_map import SecondMap, with_second_widths
from roadcore.conflation.stage import add_new_roads
from roadcore.geo import crs_of
from roadcore.graph.matching import lines_near, repaired_gaps
from roadcore.graph.network import linked_groups
from roadcore.graph.polylines import as_complex, end_points
from roadcore.profiles import seen_share
from roadcore.provenance import provenance_of
from roadcore.review.corrections import Corrected, apply_corrections
from roadcore.review.history import Correction, Entry, corrections_in
from roadcore.review.locating import View, outcomes_frame
from roadcore.settings import Changes, Columns, Indicators, Width
from roadcore.sources.maps.ways import is_street
from roadcore.width.estimates import scaled_widths
from roadcore.width.surveys import calibrate, with_right_of_way

_LONGEST_M = 500.0
"""A larger network that has been cut off is more likely real than not, and stays."""
_HUNG_ON_M = 3.0
_AT_EDGE_M = 15.0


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
    second: SecondMap | None = None,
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
        second: A second map, whose widths may stand in for those that are only assumed.
    """
    base = next(source for source in (mapped, detected) if source is not None)
    gaps = gpd.GeoDataFrame(geometry=repaired_gaps(base if detected is None else detected), crs=base.crs)
    known = replace(provenance_of(detected), width=settings.width)
    streets, changes = add_new_roads(base, changes, gaps.geometry.to_numpy(), known, settings.changes)
    if second:
        streets, changes = (with_second_widths(own, second) for own in (streets, changes))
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
    applied = apply_corrections(streets, corrections, replace(view, proposed=proposed_lines(changes)))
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
        lines.geometry.to_numpy(), is_vouched.to_numpy(), gone, view.extent if view.has_imagery else None
    )
    removed = pd.concat([removed, lines[stranded].assign(corrected="stranded")], ignore_index=True)
    return Corrected(lines[~stranded].reset_index(drop=True), removed, applied.outcomes)


def proposed_lines(changes: gpd.GeoDataFrame) -> Array:
    """Return the lines of the new roads, whatever was decided of them."""
    return np.asarray(changes.geometry.to_numpy()[changes["kind"] == "new"])


def _stranded(lines: Array, is_vouched: Mask, gone: Array, covered: BaseGeometry | None) -> Mask:
    if not len(gone) or not len(lines):
        return np.zeros(len(lines), bool)
    ends = as_complex(end_points(lines))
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
