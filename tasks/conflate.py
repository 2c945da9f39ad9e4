"""Tasks that bring the map and the imagery together."""

from dataclasses import dataclass

import geopandas as gpd

from roadcore.alignment.stage import place_map
from roadcore.changes.find import find_changes
from roadcore.changes.network import counted_streets
from roadcore.changes.outcomes import View, outcomes_frame
from roadcore.changes.proposals import changes_frame, with_decisions, with_earlier_ids
from roadcore.changes.stranded import corrected_streets
from roadcore.indicators.trust.seen import seen_share
from roadcore.settings import Changes, Columns, Indicators, Width
from roadcore.sources.maps.classes import describe_classes
from roadcore.store.decisions import decisions_frame
from roadcore.store.history import Entry, corrections_in, read_history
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
    """The map's streets and its `others` ways on the imagery, how far the map was moved, and where it was mended."""

    others: gpd.GeoDataFrame
    offset_m: tuple[float, float]
    mended: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class Proposals(Result):
    """Proposed changes to the map."""

    changes: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class Decided(Proposals):
    """Changes with their status, and reviewers' corrections of the network."""

    corrections: list[Entry]


@dataclass(frozen=True, eq=False)
class Network(Result):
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
    return AlignedMap(streets, None, placed.others, placed.offset_m, placed.mended)


@task("propose changes")
@cached
def propose(detected: Lines, mapped: Lines, aligned: AlignedMap, found: Mosaic, settings: Changes) -> Proposals:
    """Find where the imagery and the map disagree."""
    lines = detected.streets.geometry.to_numpy()
    changes = find_changes(lines, mapped.streets, aligned.others, found.evidence(), settings)
    return Proposals(changes_frame(changes, found.grid.crs))


@task("apply decisions")
@always_run
def apply_decisions(proposed: Proposals | None, base: Lines) -> Decided:
    """Give changes the ids that they had in the latest run, and the decisions that reviewers have made since.

    Accepted and traced roads are added, also to a run that proposes nothing, until the `base` streets have them.
    """
    out, crs = base.cache.out, base.streets.crs.to_string()
    previous, history = latest_run(out), read_history(out)
    changes = proposed.changes if proposed else changes_frame([], crs)
    if previous:
        changes = with_earlier_ids(changes, previous.layer("changes"))
    decisions = decisions_frame({verdict.change_id: verdict for verdict in history.verdicts().values()}, crs)
    return Decided(with_decisions(changes, decisions, base.streets.geometry.to_numpy()), history.correcting_entries())


@task("conflate")
@cached
def conflate(
    decided: Decided,
    detected: Lines | None,
    mapped: Lines | None,
    imagery: Imagery | None,
    found: Mosaic | None,
    osm: StreetMap | None,
    settings: Changes,
    width: Width,
    columns: Columns,
    street_classes: tuple[str, ...],
) -> Network:
    """Join the new roads to the mapped or else the detected streets, calibrate the widths, and apply corrections."""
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
    covered = next(source.covered.geometry.iloc[0] for source in (found, osm) if source)
    view = View.of(covered, has_map=osm is not None, has_imagery=found is not None)
    corrected = corrected_streets(streets, corrections_in(decided.corrections), changes, view, street_classes)
    return Network(
        corrected.lines,
        streets if decided.corrections or len(corrected.removed) else None,
        corrected.removed,
        outcomes_frame(decided.corrections, corrected.outcomes, streets.crs.to_string()),
        scaled_widths(changes, factor),
        detected=scaled_widths(detected.streets, factor) if detected else None,
        mapped=scaled_widths(mapped.streets, factor) if mapped else None,
        gaps=gaps,
        calibration=calibration,
    )
