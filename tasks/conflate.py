"""Tasks that bring the map and the imagery together."""

from dataclasses import dataclass

import geopandas as gpd

from roadcore.alignment.stage import place_map
from roadcore.changes.find import find_changes
from roadcore.changes.network import counted_streets
from roadcore.changes.proposals import changes_frame, with_decisions
from roadcore.indicators.signs import seen_share
from roadcore.settings import Changes, Columns, Indicators, Width
from roadcore.sources.maps.classes import describe_classes
from roadcore.store.decisions import decisions_frame, read_decisions
from roadcore.store.runs import latest_run
from roadcore.width.calibrate import calibrate
from roadcore.width.estimates import scaled_widths
from roadcore.width.measure import with_widths
from roadcore.width.right_of_way import with_right_of_way
from tasks.definition import task
from tasks.detect import Lines, Mosaic
from tasks.fetch import Imagery, StreetMap
from tasks.results import Result, always_run, cached


@dataclass(frozen=True, eq=False)
class AlignedMap(Lines):
    """The map's streets and its `others` ways on the imagery, and how far the map was moved."""

    others: gpd.GeoDataFrame
    offset_m: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Proposals(Result):
    """Proposed changes to the map."""

    changes: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class Network(Result):
    """The `streets` that are counted, beside each source's own, all with calibrated widths."""

    streets: gpd.GeoDataFrame
    changes: gpd.GeoDataFrame
    detected: gpd.GeoDataFrame | None
    mapped: gpd.GeoDataFrame | None
    gaps: gpd.GeoDataFrame
    calibration: dict[str, int | float] | None


@task("align OSM")
@cached
def align(osm: StreetMap, found: Mosaic | None, changes: Changes, rules: Indicators) -> AlignedMap:
    """Cut the map's streets at their junctions, and move the map by its offset from the imagery."""
    evidence = found.evidence() if found else None
    ways = osm.found.ways.to_crs(osm.crs)
    describe_classes(ways, rules, needs_streets=evidence is None)
    placed = place_map(ways, evidence, rules, align=changes.align)
    streets = placed.streets.assign(source="osm" if osm.found.is_osm else "file", confidence=1.0)
    return AlignedMap(streets, None, placed.others, placed.offset_m)


@task("propose changes")
@cached
def propose(detected: Lines, mapped: Lines, aligned: AlignedMap, found: Mosaic, settings: Changes) -> Proposals:
    """Find where the imagery and the map disagree."""
    lines = detected.streets.geometry.to_numpy()
    changes = find_changes(lines, mapped.streets, aligned.others, found.evidence(), settings)
    return Proposals(changes_frame(changes, found.grid.crs))


@task("apply decisions")
@always_run
def apply_decisions(proposed: Proposals | None, base: Lines) -> Proposals:
    """Give changes the ids that they had in the latest run, and the decisions that reviewers have made since.

    Accepted and traced roads are added, also to a run that proposes nothing, until the `base` streets have them.
    """
    out, crs = base.cache.out, base.streets.crs.to_string()
    previous = latest_run(out)
    changes = with_decisions(
        proposed.changes if proposed else changes_frame([], crs),
        decisions_frame(read_decisions(out), crs),
        previous.layer("changes") if previous else None,
        base.streets.geometry.to_numpy(),
    )
    return Proposals(changes)


@task("conflate")
@cached
def conflate(
    decided: Proposals,
    detected: Lines | None,
    mapped: Lines | None,
    imagery: Imagery | None,
    found: Mosaic | None,
    settings: Changes,
    width: Width,
    columns: Columns,
) -> Network:
    """Measure the changes, join the new roads to the mapped or else the detected streets, and calibrate the widths."""
    base = next(lines.streets for lines in (mapped, detected) if lines)
    gaps = detected.gaps if detected and detected.gaps is not None else gpd.GeoDataFrame(geometry=[], crs=base.crs)
    joins, changes = gaps.geometry.to_numpy(), decided.changes
    scene, evidence = (imagery.scene, found.evidence()) if imagery and found else (None, None)
    if found:
        changes = changes[changes.intersects(found.covered.geometry.iloc[0])].reset_index(drop=True)
    changes = with_widths(changes, width, scene, evidence, joins)
    streets = counted_streets(base, changes, joins, settings)
    if evidence:
        streets = streets.assign(seen_share=seen_share(streets, evidence))

    calibration = None
    if width.survey:
        streets, calibration = calibrate(streets, width.survey, columns)
    if width.right_of_way:
        streets = with_right_of_way(streets, width.right_of_way, columns)
    factor = calibration["factor"] if calibration else 1.0
    return Network(
        streets,
        scaled_widths(changes, factor),
        detected=scaled_widths(detected.streets, factor) if detected else None,
        mapped=scaled_widths(mapped.streets, factor) if mapped else None,
        gaps=gaps,
        calibration=calibration,
    )
