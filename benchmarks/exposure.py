"""What poor light costs: each set is darkened, hazed and tinted, and its roads are found again."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio

from benchmarks.data import WORK, cases, detected_lines, print_table, segmented
from benchmarks.detection import scene_reference
from roadcore.arrays import Array
from roadcore.evaluation.scores import clip_lines, line_scores
from roadcore.settings import Settings
from roadcore.sources.imagery.scene import Scene, open_scene

LIGHTS: dict[str, Callable[[Array], Array]] = {
    "As taken": lambda rgb: rgb,
    "Half as bright": lambda rgb: 0.5 * rgb,
    "40% haze": lambda rgb: 0.6 * rgb + 0.4 * np.array([200, 205, 215]),
    "Yellow cast": lambda rgb: rgb * (1.1, 1.0, 0.75),
}
_TOLERANCE_M = 4


def relit(scene: Scene, light: Callable[[Array], Array], file: Path = WORK / "relit.tif") -> Scene:
    """Write a scene at 1 m in another light, as an 8-bit GeoTIFF, and open it as a run would."""
    grid = scene.grid
    file.parent.mkdir(exist_ok=True)
    pixels = scene.read(grid.whole)
    rgb = np.rint(light(pixels.rgb.astype(float))).clip(0, 255).astype(np.uint8)
    profile = {"height": grid.height, "width": grid.width, "count": 3, "dtype": "uint8"}
    with rasterio.open(file, "w", crs=grid.crs, transform=grid.transform(), **profile) as image:
        image.write(rgb.transpose(2, 0, 1))
        image.write_mask(pixels.valid)
    return open_scene(file, Settings())


def main() -> None:
    """Print the table."""
    settings, rows = Settings(), {}
    sets = {
        "Massachusetts": [(case.scene, case.reference, case.ground) for case in cases("massachusetts")],
        "Dubai, city": [(case.scene, case.reference, case.ground) for case in cases("dubai_city")],
        "Brig": [scene_reference("brig")],
    }
    for name, pictures in sets.items():
        rows[name] = {}
        for title, light in LIGHTS.items():
            qualities = []
            for scene, reference, ground in pictures:
                lines = detected_lines(segmented(relit(scene, light), settings.segmentation), settings)
                qualities.append(line_scores(clip_lines(lines, ground), reference, _TOLERANCE_M)["quality"])
            rows[name][title] = float(np.mean(qualities))
    print_table("Q in poor light", rows)
