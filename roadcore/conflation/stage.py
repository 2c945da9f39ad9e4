"""`conflate`: sets detected lines against a map, proposes changes, and joins the sure ones to the map's streets.

Its steps are `place_map`, `measure_widths`, `propose_changes` and `add_new_roads`. A flow runs them as tasks of their
own, and brings in reviewers' decisions before the last.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array
from roadcore.config import sections
from roadcore.conflation.alignment import place_map
from roadcore.conflation.changes import Change, find_changes
from roadcore.conflation.classes import suggested_classes
from roadcore.conflation.drawn import drawn_roads
from roadcore.conflation.joining import join_roads
from roadcore.errors import InputError
from roadcore.geo import WGS84, bounds_of, crs_to_measure_in, project_xy
from roadcore.graph.matching import repaired_gaps, with_repairs
from roadcore.graph.noding import node_ways
from roadcore.probability import RoadProbability
from roadcore.profiles import seen_share
from roadcore.provenance import Provenance, provenance_of, with_provenance
from roadcore.settings import Changes, Columns, Indicators, Limits
from roadcore.sources.maps.coverage import mapped_extent
from roadcore.sources.maps.read import locate_map
from roadcore.sources.values import VectorLike, vector_source
from roadcore.sources.vectors import read_rows
from roadcore.store.files import digest
from roadcore.store.layers import conformed
from roadcore.width.estimates import WIDTH_COLUMNS
from roadcore.width.stage import guide_for, measure_widths, with_widths
from roadcore.width.surveys import calibrate

_CARRIED = ["change_id", "source", "confidence", *WIDTH_COLUMNS, "width_source", "geometry"]
_DRAWN_MARGIN_M = 10


class Conflation(NamedTuple):
    """The streets that are counted, and the changes that are proposed to the map."""

    streets: gpd.GeoDataFrame
    changes: gpd.GeoDataFrame


def conflate(lines: VectorLike, osm: VectorLike, *, roads: RoadProbability | None = None, **options: Any) -> Conflation:
    """Set detected lines against a map, propose changes to it, and join the sure new roads to its streets.

    The map is moved by its offset from the lines. Its streets keep their ids, tags and junctions, and are measured as
    the lines were.

    Args:
        lines: Detected lines in any CRS.
        osm: The map: an OSM file, any file of lines, a GeoDataFrame or an OSMnx graph, in any CRS.
        roads: The road probability, which tells a road that is hidden from one that is gone. By default, the one that
            the lines came from or, if they do not know, the lines themselves with any `confidence` and `width_m`.
        options: The [settings](settings.md) of `changes`, `indicators` and `columns`, such as `count_from`.

    Returns:
        `streets` and `changes`, in a metric CRS, with the columns of a run's [layers](outputs.md#layers).
    """
    settings, rules, columns = sections(options, Changes, Indicators, Columns)
    rows, known = read_rows(lines), provenance_of(lines)
    roads = roads or known.roads
    detected = rows.to_crs(roads.crs if roads else crs_to_measure_in(rows)).explode(ignore_index=True)
    if not known.roads:
        detected = node_ways(gpd.GeoDataFrame(detected.filter(_CARRIED[2:-1]), geometry=detected.force_2d().array))
    detected = detected.assign(source="detected")
    roads = roads or _drawn(detected)
    known = replace(known, roads=roads, imagery=known.imagery or roads.imagery)

    found = locate_map(vector_source(osm), None, roads.grid, columns, Limits()).found
    placed = place_map(found, roads.crs, roads, rules, align=settings.align)
    mapped = measure_widths(placed.streets, known.imagery, roads=roads, **known.width.model_dump(exclude={"survey"}))
    changes = propose_changes(detected, mapped, placed.others, roads, settings).assign(status="open")
    streets, changes = add_new_roads(mapped, changes, repaired_gaps(detected), known, settings)
    if known.width.survey:
        streets = calibrate(streets, known.width.survey, columns)[0]
    known = replace(
        known,
        detected=detected if "width_low_m" in detected else with_widths(detected, known.width),
        others=placed.others,
        changes=changes,
        buildings=found.building_points,
        spaces=found.spaces,
    )
    layers = conformed(streets.assign(street_id=streets.index + 1), "streets"), conformed(changes, "changes")
    return Conflation(*(with_provenance(layer, known) for layer in layers))


def _drawn(lines: gpd.GeoDataFrame) -> RoadProbability:
    if lines.empty:
        raise InputError("There are no lines to set against the map. Give the road probability too, as roads=.")
    around = shapely.box(*bounds_of(lines)).buffer(_DRAWN_MARGIN_M, join_style="mitre")
    return drawn_roads(lines, mapped_extent(lines[["geometry"]].assign(highway="road")) & around)


def propose_changes(
    detected: gpd.GeoDataFrame,
    streets: gpd.GeoDataFrame,
    others: gpd.GeoDataFrame,
    roads: RoadProbability,
    settings: Changes,
) -> gpd.GeoDataFrame:
    """Return what `find_changes` finds as a frame. All are in the CRS of `roads`."""
    return changes_frame(find_changes(detected.geometry.to_numpy(), streets, others, roads, settings), roads.crs)


def add_new_roads(
    base: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, gaps: Array, known: Provenance, settings: Changes
) -> Conflation:
    """Measure the changes on the covered ground, and join the `roads_to_count` to the `base` streets.

    `gaps` are the repaired stretches of the detected lines.
    """
    if known.roads:
        changes = changes[changes.intersects(known.roads.covered)].reset_index(drop=True)
    changes = with_widths(changes, known.width, known.imagery, guide_for(known.roads, known.imagery), gaps)
    changes = with_classes(changes, base)
    streets = with_repairs(join_roads(base, roads_to_count(changes, settings)), gaps)
    return Conflation(streets.assign(seen_share=seen_share(streets, known.roads)) if known.roads else streets, changes)


def with_classes(changes: gpd.GeoDataFrame, streets: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Give the new roads a `suggested_highway`."""
    classes = pd.Series(suggested_classes(changes.geometry.to_numpy(), streets), changes.index, "str")
    return changes.assign(suggested_highway=classes.where(changes["kind"] == "new"))


def roads_to_count(changes: gpd.GeoDataFrame, settings: Changes) -> gpd.GeoDataFrame:
    """Return each new road that was accepted, or that is undecided and of `count_from` confidence."""
    accepted = changes["status"] == "accepted"
    sure = changes["status"].isin(["open", "unsure"]) & (changes["confidence"] >= settings.count_from)
    return changes.loc[(changes["kind"] == "new") & (accepted | sure), _CARRIED]


def changes_frame(changes: list[Change], crs: str) -> gpd.GeoDataFrame:
    """Tabulate changes, each with an id made from its place."""
    kinds, lines = [str(change.kind) for change in changes], np.array([change.line for change in changes], object)
    table = {
        "change_id": pd.array(change_ids(kinds, lines, crs), "str"),
        "kind": pd.array(kinds, "str"),
        "confidence": np.round([change.confidence for change in changes], 3),
        "evidence": pd.array([change.evidence for change in changes], "str"),
        "osm_id": pd.array([change.osm_id for change in changes], "Int64"),
        "found_in": pd.array(["imagery"] * len(kinds), "str"),
        "source": pd.array(["osm" if kind == "not_seen" else "detected" for kind in kinds], "str"),
    }
    return gpd.GeoDataFrame(table, geometry=lines, crs=crs)


def change_ids(kinds: list[str], lines: Array, crs: str) -> list[str]:
    """Name changes by their kinds and places, so that a later run gives the same change the same name.

    A place is the two ends and the middle of a line, rounded to about 10 m. The prefix keeps a name from looking like
    an OSM id.
    """
    points = shapely.line_interpolate_point(np.asarray(lines, object)[:, None], [0, 0.5, 1], normalized=True)
    places = project_xy(shapely.get_coordinates(points), crs, WGS84).round(4).reshape(-1, 3, 2).tolist()
    return [f"rc-{digest(kind, sorted(place))[:12]}" for kind, place in zip(kinds, places, strict=True)]
