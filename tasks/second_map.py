"""Tasks that bring a second map to where the imagery's detections would go."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from roadcore.conflation.second_map import place_second_map, second_changes
from roadcore.geo import Bounds
from roadcore.settings import Changes, Columns, Indicators, Limits
from roadcore.sources.maps.second import credit_of, read_second_map, rounded_out
from roadcore.sources.maps.ways import OsmMap
from tasks.conflate import FromMap, PlacedSecondMap, Proposals
from tasks.detect import Lines
from tasks.engine.cache import Cache
from tasks.engine.definition import task
from tasks.engine.keys import source_hash
from tasks.engine.results import Result, cached, workspace
from tasks.ground import Extent


@dataclass(frozen=True, eq=False)
class SecondLines(Result):
    """The part of a second map that lies in the job, its terms if they are known, and the hash of its file."""

    licence: str | None
    sha256: str

    @cached_property
    def found(self) -> OsmMap:
        """The ways in degrees."""
        return OsmMap.load(self.folder)


@task("fetch second map")
def fetch(source: Path, extent: Extent, columns: Columns, limits: Limits) -> SecondLines:
    """Read the second map in and around the areas. A newer first map does not make that be done again."""
    return cut_second_map(source, rounded_out(extent.bounds), columns, limits, extent.cache)


@cached
def cut_second_map(source: Path, bounds: Bounds, columns: Columns, limits: Limits, cache: Cache) -> SecondLines:
    """Keep the lines of a second map that reach into some bounds."""
    del cache  # it only says where the result is kept
    found, licence = read_second_map(source, bounds, columns, limits)
    found.save(workspace())
    return SecondLines(licence, source_hash(source))


@task("align second map")
@cached
def place(
    second: SecondLines, mapped: Lines, extent: Extent, changes: Changes, rules: Indicators, licence: str | None
) -> PlacedSecondMap:
    """Move the second map onto the first, and test its widths."""
    covered, wanted = extent.covered.geometry.iloc[0], extent.areas.union_all()
    asked = covered & wanted if extent.sources.has_imagery else wanted
    placed = place_second_map(second.found, mapped.streets, covered, asked, rules, align=changes.align)
    return PlacedSecondMap(**vars(placed), sha256=second.sha256, licence=licence or second.licence)


@task("credit second map")
@cached
def credit(extent: Extent, second: PlacedSecondMap, name: str) -> Extent:
    """Add the second map to what the figures rest on."""
    lines = list(dict.fromkeys([*extent.credit, credit_of(name, second.licence)]))
    return replace(extent, sources=replace(extent.sources, has_second_map=True), credit=lines)


@task("propose from second map")
@cached
def propose(
    second: PlacedSecondMap, mapped: FromMap, seen: Proposals | None, detected: Lines | None, settings: Changes
) -> Proposals:
    """Find where the two maps disagree, and rank that together with what was `seen` in any imagery."""
    of_imagery = (seen.changes, detected.streets.geometry.to_numpy()) if seen and detected else None
    changes = second_changes(second, mapped.lines.streets, mapped.aligned.others, settings, of_imagery)
    covered = mapped.osm.covered.geometry.iloc[0]  # with imagery, it is the imagery's ground that counts
    return Proposals(changes if seen else changes[changes.interpolate(0.5, normalized=True).within(covered)])
