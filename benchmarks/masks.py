"""Centerlines and reconstruction from the Ottawa masks, measured in pixels."""

import time

import geopandas as gpd
import numpy as np
from scipy.spatial import KDTree

from benchmarks.data import DATA, detected_lines, print_table, segmented
from roadcore.drawing import Drawing
from roadcore.evaluation.scores import label_lines, line_scores
from roadcore.graph.polylines import stations
from roadcore.reconstruction import carriageway
from roadcore.settings import Centerline, Rasters, Settings
from roadcore.sources.imagery.scene import open_scene
from roadcore.width.stage import with_widths

PIXEL_M = 0.25


def main() -> None:
    """Print the table."""
    plain, results = Rasters(pixel_size_m=PIXEL_M), {"fast_marching": [], "thinning": []}
    for file in sorted((DATA / "eval/ottawa_masks/surface").iterdir()):
        scene = open_scene(file, Settings(rasters=plain), is_mask=True)
        grid, probability = scene.grid, segmented(scene, Settings().segmentation)
        drawn = (
            open_scene(file.parent.parent / "centerlines" / file.name, Settings(rasters=plain), is_mask=True)
            .read(grid.whole)
            .rgb[..., 0]
            > 127
        )
        reference, mask = label_lines(drawn, grid), probability.patch(grid.whole).line > 0.5
        tree = KDTree(stations(reference, 0.05).xy)
        for method, rows in results.items():
            began = time.process_time()
            lines = detected_lines(probability, Settings(centerline=Centerline(method=method)))
            seconds = (time.process_time() - began) / mask.size * 1e6
            away = tree.query(stations(lines, 0.5).xy, distance_upper_bound=8 * PIXEL_M)[0] / PIXEL_M
            streets = with_widths(gpd.GeoDataFrame(geometry=lines), Settings().width, scene, probability)
            surface = Drawing(carriageway(streets)).on(grid, grid.whole)
            quality = line_scores(lines, reference, 8 * PIXEL_M)["quality"]
            rows.append(
                (quality, away[np.isfinite(away)].mean(), (surface & mask).sum() / (surface | mask).sum(), seconds)
            )
    columns = ("Q within 8 px", "Mean distance, px", "IoU of the surface", "Core-seconds per megapixel")
    print_table(
        "Masks",
        {f"`{name}`": dict(zip(columns, np.mean(rows, 0).tolist(), strict=True)) for name, rows in results.items()},
    )
