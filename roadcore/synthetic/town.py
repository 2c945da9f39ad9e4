"""A generated town of known geometry, for tests and the demo."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import rasterio
import rasterio.features
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.geo import Grid
from roadcore.graph.polylines import left_of, stations

CRS = "EPSG:32631"
_CORNER = (500_000.0, 200_000.0)  # in the Gulf of Guinea, where no one can take it for a real town
_DRAWN_M = 0.5
SIDEWALK_M = 1.8


@dataclass(frozen=True)
class Town:
    """Streets that run between junctions, with their widths, on a square of ground."""

    lines: Array
    widths: Array
    side_m: float
    seed: int

    def grid(self, pixel_m: float) -> Grid:
        """Return a grid over the town."""
        return Grid.over((*_CORNER, _CORNER[0] + self.side_m, _CORNER[1] + self.side_m), CRS, pixel_m)

    def surface(self, extra_m: float = 0) -> BaseGeometry:
        """Return the true carriageway."""
        return shapely.union_all(shapely.buffer(self.lines, self.widths / 2 + extra_m))

    def mask(self, pixel_m: float, extra_m: float = 0) -> Mask:
        """Return the carriageway as pixels."""
        grid = self.grid(pixel_m)
        return np.asarray(
            rasterio.features.rasterize([self.surface(extra_m)], grid.whole[2:], transform=grid.transform()) > 0
        )


def generate_town(seed: int = 0, blocks: int = 7) -> Town:
    """Lay out a bent and slightly turned grid, with some streets left out and some cul-de-sacs."""
    rng = np.random.default_rng(seed)
    x, y = (np.cumsum(rng.uniform(85, 120, blocks + 1)) for _ in range(2))
    side_m, turn = float(round(max(np.ptp(x), np.ptp(y)) * 1.15 + 110)), rng.uniform(0.04, 0.12)
    segments, widths, lanes = [], [], rng.choice((6.0, 7.0, 8.0, 9.0), (2, blocks + 1))
    lanes[:, blocks // 2] = 12
    for axis, i, j in itertools.product(range(2), range(blocks + 1), range(blocks)):
        start, end = np.array([(x[i], y[j]), (x[i], y[j + 1])] if axis else [(x[j], y[i]), (x[j + 1], y[i])])
        fate = rng.random() if 0 < i < blocks and lanes[axis, i] < 12 and (i + j + axis) % 2 else 1
        if fate > 0.15:
            segments.append(np.linspace(start, end if fate > 0.3 else (start + end) / 2, 12))
            widths.append(lanes[axis, i])
    points = np.array(segments) - ((x[0] + x[-1]) / 2, (y[0] + y[-1]) / 2)
    points = points + 12 * np.sin(points[..., ::-1] / 130 + rng.uniform(0, 6, 2))
    points = points @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) + side_m / 2 + _CORNER
    return Town(shapely.linestrings(points.round(3)), np.array(widths), side_m, seed)


def photograph(town: Town) -> Array:
    """Draw the town as RGB at 0.5 m, with sidewalks, houses, parked cars, trees and shadows."""
    rng, grid = np.random.default_rng(town.seed), town.grid(_DRAWN_M)
    shape = (grid.height, grid.width)

    def noise(grain_px: int) -> Array:
        return cv2.resize(rng.standard_normal((shape[0] // grain_px, shape[1] // grain_px), np.float32), shape[::-1])[
            ..., None
        ]

    def box(xy: Array, tangent: Array, long: float, wide: float, colour: Array) -> None:
        corners = (
            xy
            + np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]]) @ np.array([tangent * long, left_of(tangent) * wide]) / 2
        )
        cv2.fillPoly(image, [np.rint(grid.to_pixel(corners) * 8).astype(np.int32)], colour.tolist(), cv2.LINE_8, 3)

    image = np.asarray((98, 112, 76) + noise(90) * (9, 5, 4) + noise(14) * 6, np.float32)
    image[town.mask(_DRAWN_M, SIDEWALK_M)] = (176, 172, 163)
    road, taken = town.mask(_DRAWN_M), town.surface(7.5)
    image[road] = ((112, 113, 118) + noise(40) * 4)[road]
    shapely.prepare(taken)
    plots = stations(town.lines, 19)
    for xy, tangent, width in zip(plots.xy, plots.tangent, town.widths[plots.line], strict=True):
        for side in left_of(tangent) * np.array([[1], [-1]]):
            home, long, wide = xy + side * (width / 2 + rng.uniform(11, 14)), *rng.uniform(9, 13, 2)
            if rng.random() < 0.85 and not shapely.contains_xy(taken, *home):
                roof = np.array(
                    [(158, 96, 78), (96, 94, 98), (186, 182, 176), (128, 110, 96)][rng.integers(4)]
                ) * rng.uniform(0.85, 1.15)
                box(home + np.array([-1.8, 2.2]), tangent, long, wide, np.array([38, 44, 44]))
                box(home, tangent, long, wide, roof)
                box(home + side * wide / 4, tangent, long, wide / 2, roof * 0.8)
            if width > 6.5 and rng.random() < 0.3:
                box(xy + side * (width / 2 - 1.1), tangent, 4.5, 1.8, rng.choice((30, 90, 225)) + rng.normal(0, 10, 3))
    crowns, clear = np.zeros(shape, np.float32), ~town.mask(_DRAWN_M, 2.2)
    for row, col in rng.integers(0, shape[0], (int(town.side_m**2 / 520), 2)).tolist():
        if clear[row, col]:
            cv2.circle(crowns, (col, row), int(rng.integers(5, 11)), 1.0, -1)
    image *= 1 - 0.5 * np.roll(crowns, (-5, -4), (0, 1))[..., None]
    image += crowns[..., None] * ((56, 84, 48) * (1 + 0.22 * noise(3)) - image).astype(np.float32)
    return np.asarray((cv2.GaussianBlur(image, (0, 0), 0.6) + 3 * noise(1)).clip(0, 255), np.uint8)


def write_raster(path: Path, pixels: Array, grid: Grid, **tags: str) -> Path:
    """Write (row, column) or (row, column, band) pixels as a GeoTIFF."""
    bands = np.atleast_3d(pixels).transpose(2, 0, 1)
    profile = {
        "height": bands.shape[1],
        "width": bands.shape[2],
        "count": len(bands),
        "dtype": bands.dtype,
        "tiled": True,
    }
    with rasterio.open(path, "w", crs=grid.crs, transform=grid.transform(), compress="deflate", **profile) as file:
        file.write(bands)
        file.update_tags(**tags)
    return path
