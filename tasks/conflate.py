"""Tasks that bring the map and the imagery together."""

from dataclasses import dataclass

import geopandas as gpd

from roadcore.alignment.stage import place_map
from roadcore.changes.find import find_changes
from roadcore.geo import crs_of
from roadcore.review.decisions import decisions_frame
from roadcore.review.history import Entry, read_history
from roadcore.review.network import DetectedStreets, JoinedNetwork, MappedStreets, NetworkSettings, join_network
from roadcore.review.proposals import changes_frame, with_decisions, with_earlier_ids
from roadcore.settings import Changes, Indicators
from roadcore.sources.maps.classes import describe_classes
from roadcore.store.runs import latest_run
from tasks.definition import task
from tasks.detect import Lines, Mosaic
from tasks.fetch import Imagery, StreetMap
from tasks.results import Bundle, Result, always_run, cached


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
    """Changes with their status, reviewers' corrections of the network, and each road that they have `accepted`."""

    corrections: list[Entry]
    accepted: gpd.GeoDataFrame


@dataclass(frozen=True, eq=False)
class FromImagery(Bundle):
    """The detected streets with their widths, and what they were found in."""

    lines: Lines
    imagery: Imagery
    mosaic: Mosaic


@dataclass(frozen=True, eq=False)
class FromMap(Bundle):
    """The mapped streets with their widths, the map as it was read, and as it was laid on the imagery."""

    lines: Lines
    osm: StreetMap
    aligned: AlignedMap


@dataclass(frozen=True, eq=False)
class Network(Result, JoinedNetwork):
    """The streets that are counted, beside each source's own, and each road that reviewers have `accepted`."""

    accepted: gpd.GeoDataFrame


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
    out, crs = base.cache.out, crs_of(base.streets).to_string()
    previous, history = latest_run(out), read_history(out)
    changes = proposed.changes if proposed else changes_frame([], crs)
    if previous:
        changes = with_earlier_ids(changes, previous.layer("changes"))
    decisions = decisions_frame({verdict.change_id: verdict for verdict in history.verdicts().values()}, crs)
    accepted = decisions.loc[(decisions["kind"] == "new") & (decisions["status"] == "accepted"), ["geometry"]]
    changes = with_decisions(changes, decisions, base.streets.geometry.to_numpy())
    return Decided(changes, history.correcting_entries(), accepted)


@task("conflate")
@cached
def conflate(
    decided: Decided,
    detected: FromImagery | None,
    witness: FromImagery | None,
    mapped: FromMap | None,
    settings: NetworkSettings,
) -> Network:
    """Join the new roads to the mapped or else the detected streets, calibrate the widths, and apply corrections."""
    from_map = MappedStreets(mapped.lines.streets, mapped.osm.covered.geometry.iloc[0]) if mapped else None
    joined = join_network(
        _detected(detected), from_map, decided.changes, decided.corrections, settings, witness=_detected(witness)
    )
    return Network(**vars(joined), accepted=decided.accepted)


def _detected(found: FromImagery | None) -> DetectedStreets | None:
    if found is None:
        return None
    lines, covered = found.lines, found.mosaic.covered.geometry.iloc[0]
    return DetectedStreets(lines.streets, lines.gaps, covered, found.imagery.scene, found.mosaic.evidence())
