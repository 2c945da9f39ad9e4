"""Widths with shadows laid along one side of the streets."""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np
import rasterio
import shapely

from benchmarks.data import WORK, print_table, segmented
from benchmarks.widths import Place, best_constant, error, labelled_places, measured, true_widths, width_sets
from roadcore.arrays import Array
from roadcore.drawing import Drawing
from roadcore.geo import Grid
from roadcore.settings import Segmentation, Settings
from roadcore.sources.imagery.scene import open_scene
from roadcore.store.files import digest
from roadcore.width.strips import detail_m

_IN_SHADE = np.array([0.3, 0.34, 0.42])
"""The share of each band that is left where only the sky gives light."""
_TOWARDS_THE_SUN = np.array([0.6, -0.8])
_PAVEMENT_M, _BUILDINGS_DEEP_M = 2, 14


def _to_the_middle(place: Place) -> Array:
    """Shade the sunward half of every street from end to end, with the ground beside it."""
    lines = place.streets.geometry.to_numpy()
    start, end = (shapely.get_coordinates(shapely.get_point(lines, index)) for index in (0, -1))
    leftward = (end - start)[:, ::-1] * (-1, 1)
    side = np.where(leftward @ _TOWARDS_THE_SUN > 0, 1, -1)
    return shapely.buffer(lines, side * _BUILDINGS_DEEP_M, single_sided=True)


def _cast_by_terraces(place: Place) -> Array:
    """Shade what a row of houses behind each pavement would, with a shadow of 7 m."""
    near, far = (place.surface.simplify(0.5).buffer(m, quad_segs=2) for m in (_PAVEMENT_M, _BUILDINGS_DEEP_M))
    houses = far - near
    return np.array([shapely.transform(houses, lambda xy: xy - 7 * _TOWARDS_THE_SUN) - houses])


SHADOWS: dict[str, Callable[[Place], Array]] = {"To the middle": _to_the_middle, "Cast by terraces": _cast_by_terraces}


def shaded(place: Place, shadows: Array) -> Place:
    """Return a place whose imagery is darkened under some polygons, and is segmented again."""
    grid = Grid.over(place.scene.grid.bounds(), place.scene.grid.crs, detail_m(place.scene))
    file = WORK / f"shaded_{digest(place.scene.key(), [shadow.wkb_hex for shadow in shadows])}.tif"
    if not file.exists():
        pixels = place.scene.read(grid.whole, grid)
        shade = cv2.GaussianBlur(Drawing(shadows).on(grid, grid.whole).astype(np.float32), (0, 0), 0.7)[..., None]
        profile = {"height": grid.height, "width": grid.width, "count": 3, "dtype": "uint8"}
        with rasterio.open(file, "w", crs=grid.crs, transform=grid.transform(), **profile) as image:
            image.write((pixels.rgb * (1 + shade * (_IN_SHADE - 1))).round().astype(np.uint8).transpose(2, 0, 1))
            image.write_mask(pixels.valid)
    scene = open_scene(file, Settings())
    return replace(place, scene=scene, probability=segmented(scene, Segmentation()))


def main() -> None:
    """Print the table."""
    rows = {}
    held_out = {
        f"{name.title()}, held-out training": list(labelled_places(f"{name}-tuning")) for name in ("dubai", "japan")
    }
    for name, places in (width_sets() | held_out).items():
        truths = [true_widths(place.streets.geometry.to_numpy(), place.surface, place.ground) for place in places]
        lit = {"As it is": places} | {
            title: [shaded(place, shadows(place)) for place in places] for title, shadows in SHADOWS.items()
        }
        tables = {title: measured(versions, truths, "blend") for title, versions in lit.items()}
        rows[name] = {title: error(table["width_m"], table["true"]) for title, table in tables.items()}
        rows[name]["Best constant"] = best_constant(tables["As it is"]["true"].to_numpy())
    print_table("Width error in shade", rows)
