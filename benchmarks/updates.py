"""Proposed changes, alignment and samples."""

from collections.abc import Iterator
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely

from benchmarks.data import DATA, detected_lines, print_table, scene_case, segmented
from benchmarks.widths import SURVEYED, surveyed_place
from roadcore.arrays import Array
from roadcore.conflation.alignment import map_offsets, place_map
from roadcore.conflation.centering import align_streets
from roadcore.conflation.changes import Change, find_changes
from roadcore.evaluation.scores import clip_lines
from roadcore.graph.matching import share_near
from roadcore.probability import RoadProbability
from roadcore.reconstruction import carriageway
from roadcore.settings import Changes, Segmentation, Settings
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import OsmMap, is_street
from roadcore.width.stage import with_widths

LEVELS = (0.0, 0.1, 0.3, 0.55, 0.7)


@dataclass(frozen=True)
class Town:
    """A scene with its map, and what was detected in it."""

    scene: Scene
    ways: gpd.GeoDataFrame
    probability: RoadProbability
    detected: Array
    ground: shapely.Geometry

    @classmethod
    def of(cls, scene: Scene, ways: gpd.GeoDataFrame, segmentation: Segmentation) -> "Town":
        """Detect the roads."""
        probability = segmented(scene, segmentation)
        return cls(scene, ways, probability, detected_lines(probability, Settings()), probability.covered)

    def propose(self, ways: gpd.GeoDataFrame) -> tuple[list[Change], Array]:
        """Return the new roads against a map, however doubtful, and the map's offset."""
        placed = place_map(OsmMap(ways), self.probability.crs, self.probability, Settings().indicators)
        streets = with_widths(placed.streets, Settings().width, self.scene, self.probability)
        found = find_changes(self.detected, streets, placed.others, self.probability, Changes(propose_from=0))
        return [change for change in found if change.kind == "new"], np.array(placed.offsets.usual_m)

    def metres(self, ways: gpd.GeoDataFrame) -> float:
        """Return the length of some ways on the imagery."""
        return float(shapely.length(clip_lines(ways.geometry.to_numpy(), self.ground)).sum())


def removed_fifth(ways: gpd.GeoDataFrame, seed: int) -> Array:
    """Mark a random fifth of the residential ways."""
    return ((ways["highway"] == "residential") & ways["tunnel"].isna()).to_numpy() & (
        np.random.default_rng(seed).random(len(ways)) < 0.2
    )


def lines_from(changes: list[Change], level: float) -> Array:
    """Return the changes' lines from some confidence up."""
    return np.array([change.line for change in changes if change.confidence >= level], object)


def recovery(town: Town, removed: Array) -> Array:
    """Return, for each level, the metres removed and recovered, and proposed and right."""
    changes, offset = town.propose(town.ways[~removed])
    gone = clip_lines(town.ways[removed].translate(*offset).to_numpy(), town.ground)
    rows = []
    for level in LEVELS:
        lines = lines_from(changes, level)
        sizes = shapely.length(gone), shapely.length(lines)
        rows.append(
            [
                sizes[0].sum(),
                sizes[0] @ share_near(gone, lines, 4.0),
                sizes[1].sum(),
                sizes[1] @ share_near(lines, gone, 4.0),
            ]
        )
    return np.array(rows)


def groups() -> Iterator[tuple[str, list[str]]]:
    """Yield each place's scenes."""
    yield from (("Somerville", ["somerville"]), ("Brig", ["brig"]))
    yield "Massachusetts", sorted(file.stem for file in (DATA / "eval/massachusetts/osm").iterdir())


def _samples() -> None:
    rows: dict[str, dict[str, float]] = {"`kerbs` (default)": {}, "`--texture`": {}, "best fixed buffer": {}}
    for name in SURVEYED:
        place = surveyed_place(name)
        moved = place.streets.set_geometry(place.streets.translate(2.12, -2.12))
        back = map_offsets(moved.geometry.to_numpy(), place.probability).onto_imagery(moved)

        def quality(streets: gpd.GeoDataFrame, place: object = place) -> float:
            found, true = shapely.union_all(carriageway(streets)) & place.ground, place.surface & place.ground
            return float((found & true).area / (found | true).area)

        rows["`kerbs` (default)"][name] = quality(
            with_widths(align_streets(back, place.scene), Settings().width, place.scene, place.probability)
        )
        by_texture = align_streets(back, place.scene, "texture")
        rows["`--texture`"][name] = quality(by_texture.assign(width_m=by_texture["aligned_width_m"].fillna(7.5)))
        rows["best fixed buffer"][name] = max(quality(moved.assign(width_m=float(width))) for width in range(6, 15))
    print_table("Samples: area quality from OSM moved 3 m", rows)


def main() -> None:
    """Print the tables."""
    curve, shifts = {f"{level:g}": {} for level in LEVELS}, {}
    for name, members in groups():
        towns = [Town.of(*scene_case(member), Segmentation()) for member in members]
        totals = sum(recovery(town, removed_fifth(town.ways, seed)) for town in towns for seed in range(3))
        whole = [town.propose(town.ways) for town in towns]
        street_m = sum(town.metres(town.ways[is_street(town.ways, Settings().indicators)]) for town in towns)
        for level, (gone, back, proposed, right) in zip(LEVELS, totals, strict=True):
            extra = sum(shapely.length(lines_from(changes, level)).sum() for changes, _ in whole) / street_m
            curve[f"{level:g}"][name] = f"{back / gone:.2f} / {right / max(proposed, 1):.2f} / {extra:.1%}"
        residuals, moves, more_m = [], [], 0.0
        for index, (town, (changes, offset)) in enumerate(zip(towns, whole, strict=True)):
            shift = 5 * np.array([np.cos(index + 0.7), np.sin(index + 0.7)])
            again, found = town.propose(town.ways.set_geometry(town.ways.translate(*shift)))
            residuals.append(np.hypot(*(shift + found - offset)))
            moves.append(np.hypot(*(shift + found)))
            more_m += np.subtract(
                *(shapely.length(lines_from(c, Changes().propose_from)).sum() for c in (again, changes))
            )
        shifts[name] = {
            "From aligned OSM, m": float(np.median(residuals)),
            "From OSM as mapped, m": float(np.median(moves)),
            "More `new`, m": round(more_m),
        }
    print_table("New roads by least confidence: recall / precision / proposed with OSM whole", curve)
    print_table("OSM shifted by 5 m", shifts)
    _samples()
