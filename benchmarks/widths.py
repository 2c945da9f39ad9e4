"""Widths against surveyed kerbs and surface labels."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from unittest.mock import patch

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from benchmarks.data import DATA, SETS, open_streets, print_table, segmented
from roadcore.arrays import Array
from roadcore.conflation.alignment import map_offsets
from roadcore.evaluation.scores import clip_lines, label_lines
from roadcore.graph.polylines import left_of, stations
from roadcore.probability import RoadProbability, mask_outline
from roadcore.reconstruction import carriageway
from roadcore.settings import Segmentation, Settings, Width
from roadcore.sources.imagery.scene import Scene, build_scene, open_scene
from roadcore.sources.maps.read import read_map
from roadcore.training.datasets import labelled_files, read_label, read_picture
from roadcore.width import reading as methods
from roadcore.width import ring_descriptor
from roadcore.width import ring_descriptor as local_classes
from roadcore.width.stage import with_widths
from roadcore.width.strips import image_strips

METHODS = ("blend", "cross_section", "ring_descriptor", "distance_field", "self_similarity")
CAMBRIDGE = DATA / "scenes/cambridge"
SURVEYED = {"Harvard Yard": CAMBRIDGE / "harvard_yard.tif", "Somerville": DATA / "scenes/somerville/imagery.tif"}
_CLASSES, _BIAS_CLASSES = (5, 10, 20), (0, 5, 8, 16, 100)


@dataclass(frozen=True)
class Place:
    """Lines on imagery, with the true surface on the `ground` where it is known."""

    scene: Scene
    probability: RoadProbability
    streets: gpd.GeoDataFrame
    surface: shapely.Geometry
    ground: shapely.Geometry


def true_widths(lines: Array, surface: shapely.Geometry, ground: shapely.Geometry) -> Array:
    """Return the median chord across the surface for each stretch of 20 m or more, clear of its ends. Else NaN."""
    along, offsets = stations(lines, 2.0), np.arange(0.05, 25, 0.1)
    shapely.prepare([surface, ground])
    chords = np.zeros(len(along.xy))
    for side in (-1, 1):
        points = along.xy[:, None] + side * offsets[:, None] * left_of(along.tangent)[:, None]
        inside = shapely.contains_xy(surface, points[..., 0], points[..., 1])
        chords += np.where(inside[:, 0] & ~inside.all(1), inside.argmin(1) * 0.1, np.nan)
    clear = (
        (along.along > 6)
        & (along.along < shapely.length(lines)[along.line] - 6)
        & shapely.contains_xy(ground, *along.xy.T)
    )
    groups = pd.Series(chords[clear]).groupby(along.line[clear])
    return groups.median().where(groups.count() >= 4).reindex(range(len(lines))).to_numpy()


def surveyed_place(name: str) -> Place:
    """Return OSM's streets on one of the two images that lie on Cambridge's survey."""
    scene = open_scene(SURVEYED[name], Settings())
    crs, probability = scene.grid.crs, segmented(scene, Segmentation())
    ground = probability.covered & gpd.read_file(CAMBRIDGE / "city.geojson").to_crs(crs).union_all()
    survey = gpd.read_file(CAMBRIDGE / "surveyed_surface.gpkg").to_crs(crs)
    survey = survey[(survey["TYPE"] != "RD-TRAF-ISLAND") & survey.intersects(ground.envelope)].make_valid().union_all()
    streets = open_streets(read_map(CAMBRIDGE / "osm_2023.osm.pbf").ways.to_crs(crs))
    streets = streets[streets.intersects(ground.buffer(20))].reset_index(drop=True)
    streets = map_offsets(streets.geometry.to_numpy(), probability).onto_imagery(streets)
    return Place(scene, probability, streets, survey.buffer(0.05).buffer(-0.05), ground)


def labelled_places(name: str) -> Iterator[Place]:
    """Yield a set's pictures with their labels' own centerlines."""
    dataset = SETS[name]
    for files in labelled_files(dataset, held_out=True):
        picture = read_picture(files.image, pixel_size_m=dataset.pixel_size_m, resample_m=dataset.pixel_size_m)
        label, grid = read_label(files.label, picture) > 0.5, picture.grid
        scene, ground = build_scene([picture.raster], Settings()), shapely.box(*grid.bounds())
        if len(lines := clip_lines(label_lines(label, grid), ground)):
            streets = gpd.GeoDataFrame(geometry=lines, crs=grid.crs)
            yield Place(scene, segmented(scene, Segmentation()), streets, mask_outline(label, grid.transform()), ground)


def measured(places: list[Place], truths: list[Array], method: str) -> pd.DataFrame:
    """Measure every stretch whose true width is known."""
    frames = [
        with_widths(p.streets, Width(method=method), p.scene, p.probability).assign(true=t)
        for p, t in zip(places, truths, strict=True)
    ]
    return pd.concat(pd.DataFrame(frame.drop(columns="geometry")) for frame in frames).dropna(subset="true")


def error(found: Array, true: Array) -> float:
    """Return the mean relative error."""
    return float(np.mean(np.abs(found - true) / true))


def best_constant(true: Array) -> float:
    """Return the error of giving every stretch the one width that does best."""
    return min(error(width, true) for width in true)


def width_sets() -> dict[str, list[Place]]:
    """Return the four sets on which widths are measured."""
    surveyed = {name: [surveyed_place(name)] for name in SURVEYED}
    return surveyed | {name.title(): list(labelled_places(name)) for name in ("japan", "dubai")}


def class_right(table: pd.DataFrame) -> float:
    """Return the share of stretches that are put in their true width class."""
    return float((np.digitize(table["width_m"], _CLASSES) == np.digitize(table["true"], _CLASSES)).mean())


def _luo(places: list[Place], truths: list[Array]) -> dict[str, float]:
    """Score Luo's method as it is, and with each of two of its parts turned off."""
    scores = {"`ring_descriptor`": class_right(measured(places, truths, "ring_descriptor"))}
    for title, part in {
        "With no smoothing": patch.object(ring_descriptor, "_SMOOTHING", 0),
        "With no local samples": patch.object(local_classes, "_FEWEST_ROADS", np.inf),
    }.items():
        with part:
            scores[title] = class_right(measured(places, truths, "ring_descriptor"))
    return scores | _luo_point_by_point(places, truths)


def _luo_point_by_point(places: list[Place], truths: list[Array]) -> dict[str, float]:
    """Score the class of each point along the roads, as the paper does, before and after smoothing."""
    method, right = methods.METHODS["ring_descriptor"]("auto"), []
    for place, true in zip(places, truths, strict=True):
        strips = method.place(place.streets.geometry.to_numpy())
        read = method.local_read(strips, place.scene)
        cuts = image_strips(strips, place.scene)
        probabilities = {index: own for cut in cuts for index, own in zip(cut.indexes, read(cut.pixels), strict=True)}
        for line, seen in strips.by_line(among=probabilities):
            if np.isfinite(true[line]):
                own = np.array([probabilities[index] for index in seen])
                found_m = ring_descriptor.CLASS_WIDTHS[[own.argmax(1), ring_descriptor.coherent_classes(own)]]
                right.append(np.digitize(found_m, _CLASSES) == np.digitize(true[line], _CLASSES))
    return dict(zip(("Points, unsmoothed", "Points, smoothed"), np.hstack(right).mean(1).tolist(), strict=True))


def main() -> None:
    """Print the tables."""
    errors, about, classes, biases = {name: {} for name in (*METHODS, "best constant")}, {}, {}, {}
    for name, places in width_sets().items():
        truths = [true_widths(place.streets.geometry.to_numpy(), place.surface, place.ground) for place in places]
        for method in reversed(METHODS):
            began = time.process_time()
            table = measured(places, truths, method)
            errors[method][name] = error(table["width_m"], table["true"])
            if name == "Dubai":
                errors[method]["Core-seconds per km"] = (time.process_time() - began) / sum(
                    p.streets.length.sum() / 1000 for p in places
                )
        true = table["true"].to_numpy()
        errors["best constant"][name] = best_constant(true)
        seen = table[table["width_source"] == "blend"]
        about[name] = {
            "Stretches": len(table),
            "Measured": len(seen),
            "Error where measured": error(seen["width_m"], seen["true"]),
            "Median error": float(np.median(np.abs(table["width_m"] / true - 1))),
            "Interval holds": float(table["true"].between(table["width_low_m"], table["width_high_m"]).mean()),
        }
        by_class = (table["width_m"] / true - 1).groupby(pd.cut(true, _BIAS_CLASSES))
        biases[name] = {str(span): f"{own.median():+.0%} of {len(own)}" for span, own in by_class}
        classes[name] = {
            "Commonest class": float(np.bincount(np.digitize(true, _CLASSES)).max() / len(true)),
            "`blend`": class_right(table),
            **_luo(places, truths),
        }
        if name in SURVEYED:
            (place,) = places
            paved = shapely.intersection(
                carriageway(with_widths(place.streets, Width(), place.scene, place.probability)), place.ground
            )
            about[name]["Carriageway area error"] = float(
                shapely.area(paved).sum() / (place.surface & place.ground).area - 1
            )
    print_table("Width error", errors)
    print_table("The default width", about)
    print_table("Median bias, by true width", biases)
    print_table("Width class right", classes)
