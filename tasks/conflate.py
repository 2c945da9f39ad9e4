"""Tasks that bring the map and the imagery together."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.conflation.alignment import place_map
from roadcore.conflation.centering import Method, align_streets
from roadcore.conflation.second_map import SecondMap
from roadcore.conflation.stage import changes_frame, propose_changes
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.offsets import Offsets
from roadcore.provenance import Provenance, with_provenance
from roadcore.review.history import Entry, read_history
from roadcore.review.network import JoinedNetwork, NetworkSettings, join_network
from roadcore.review.proposals import decisions_frame, with_decisions, with_earlier_ids
from roadcore.settings import Changes, Indicators, Width
from roadcore.store.runs import latest_run
from roadcore.training.samples import MapLabels, write_samples
from roadcore.width.estimates import scaled_widths
from roadcore.width.stage import with_widths
from tasks.detect import Lines, Mosaic
from tasks.engine.definition import task
from tasks.engine.results import Bundle, Result, always_run, cached
from tasks.fetch import Homes, Imagery, StreetMap

_SAME_PLACE_M = 5000


@dataclass(frozen=True, eq=False)
class AlignedMap(Lines):
    """The map's streets and its `others` ways on the imagery, how far the map was moved, and where it was mended."""

    others: gpd.GeoDataFrame
    offsets: Offsets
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

    def streets(self) -> gpd.GeoDataFrame:
        """Return the streets with their provenance, which the cache does not keep."""
        return with_provenance(self.lines.streets, Provenance(self.mosaic.probability(), self.imagery.picture))


@dataclass(frozen=True, eq=False)
class FromMap(Bundle):
    """The mapped streets with their widths, the map as it was read, and as it was laid on the imagery."""

    lines: Lines
    osm: StreetMap
    aligned: AlignedMap


@dataclass(frozen=True, eq=False)
class PlacedSecondMap(Result, SecondMap):
    """A second map's streets on the first map, the hash of its file, and its terms if they are known."""

    sha256: str
    licence: str | None


@dataclass(frozen=True, eq=False)
class Network(Result, JoinedNetwork):
    """The streets that are counted, beside each source's own, and each road that reviewers have `accepted`."""

    accepted: gpd.GeoDataFrame


@task("align OSM")
@cached
def align(osm: StreetMap, found: Mosaic | None, homes: Homes | None, changes: Changes, rules: Indicators) -> AlignedMap:
    """Cut the map's streets at their junctions, and move the map by its offset from the imagery."""
    roads = found.probability() if found else None
    return AlignedMap(*place_map(osm.found, osm.crs, roads, rules, homes, align=changes.align))


@task("propose changes")
@cached
def propose(detected: Lines, mapped: Lines, aligned: AlignedMap, found: Mosaic, settings: Changes) -> Proposals:
    """Find where the imagery and the map disagree."""
    return Proposals(propose_changes(detected.streets, mapped.streets, aligned.others, found.probability(), settings))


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
    if len(base.streets):  # the folder may hold other towns
        decisions = decisions[decisions.dwithin(shapely.box(*base.streets.total_bounds), _SAME_PLACE_M)]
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
    second: PlacedSecondMap | None,
    settings: NetworkSettings,
) -> Network:
    """Join the new roads to the mapped or else the detected streets, calibrate the widths, and apply corrections."""
    covered = next(source.covered for source in (detected and detected.mosaic, mapped and mapped.osm) if source)
    joined = join_network(
        detected.streets() if detected else None,
        mapped.lines.streets if mapped else None,
        decided.changes,
        decided.corrections,
        covered.geometry.iloc[0],
        settings,
        witness=witness.streets() if witness else None,
        second=second,
    )
    return Network(**vars(joined), accepted=decided.accepted)


@task("samples")
def samples(
    out: Path,
    imagery: Imagery,
    found: Mosaic,
    aligned: AlignedMap,
    method: Method,
    tile_px: int,
    width: Width,
    rules: Indicators,
) -> int:
    """Lay each mapped street on its road, measure its width, and write image and label tiles. Count them."""
    scene, probability = imagery.scene, found.probability()
    streets = with_widths(align_streets(aligned.streets, scene, method), width, scene, probability)
    if method == "texture":  # the widths are then the texture's own
        scale = np.nan_to_num(streets["aligned_width_m"] / streets["width_m"], nan=1)
        streets = scaled_widths(streets, scale)
    labels = MapLabels.of(pd.concat([streets, aligned.others], ignore_index=True), rules)
    count = write_samples(out, scene, probability, streets, labels, tile_px)
    if not count:
        raise InputError("No mapped street lies on the imagery. Check that --osm covers it.")
    return count
