"""Whole runs on mosaics of real tiles, beside two yardsticks measured at the same sitting."""

import json
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import rasterio
import torch
from torch import Tensor, nn

from benchmarks.data import DATA, WORK, print_table
from roadcore.segmentation.tiles import segmenter
from roadcore.settings import Segmentation, Settings
from roadcore.sources.imagery.scene import open_scene


def mosaic(side_m: int) -> Path:
    """Lay the evaluation tiles side by side, over and over, as JPEG GeoTIFFs."""
    folder, sources = WORK / f"mosaic_{side_m}", sorted((DATA / "eval/massachusetts/images").iterdir())
    if not folder.exists():
        folder.mkdir(parents=True)
        for index, (row, col) in enumerate(np.ndindex(*[-(-side_m // 1500)] * 2)):
            with rasterio.open(sources[(index + row) % len(sources)]) as source:
                pixels = source.read()[:, : side_m - 1500 * row, : side_m - 1500 * col]
                transform = rasterio.Affine(1, 0, 200_000 + 1500 * col, 0, -1, 900_000 - 1500 * row)
                profile = source.profile | {
                    "transform": transform,
                    "height": pixels.shape[1],
                    "width": pixels.shape[2],
                    "jpeg_quality": 90,
                }
            with rasterio.open(folder / f"{row}_{col}.tif", "w", **profile) as file:
                file.write(pixels)
    return folder


def _unit(cin: int, cout: int, kernel: int = 3, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(cin, cout, kernel, stride, kernel // 2, bias=False), nn.BatchNorm2d(cout), nn.ReLU(inplace=True)
    )


class _Residual(nn.Module):
    def __init__(self, cin: int, cout: int) -> None:
        super().__init__()
        self.body = nn.Sequential(_unit(cin, cout, 3, cout // cin), _unit(cout, cout)[:2])
        self.skip = nn.Identity() if cin == cout else _unit(cin, cout, 1, 2)[:2]

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.body(x) + self.skip(x))


class ResNet34UNet(nn.Module):
    """The usual ResNet34 U-Net, untrained: only its time matters."""

    def __init__(self) -> None:
        super().__init__()
        stages = ((64, 64, 3), (64, 128, 4), (128, 256, 6), (256, 512, 3))
        self.stem = _unit(3, 64, 7, 2)
        self.down = nn.ModuleList(
            nn.Sequential(_Residual(a, b), *(_Residual(b, b) for _ in range(n - 1))) for a, b, n in stages
        )
        self.up = nn.ModuleList(
            nn.Sequential(_unit(a, b), _unit(b, b)) for a, b in ((768, 256), (384, 128), (192, 64), (128, 32), (32, 16))
        )
        self.head = nn.Conv2d(16, 1, 3, padding=1)

    def forward(self, image: Tensor) -> Tensor:
        skips = [self.stem(image)]
        x = nn.functional.max_pool2d(skips[0], 3, 2, 1)
        for stage in self.down:
            x = stage(x)
            skips.append(x)
        skips.pop()
        for stage in self.up:
            x = nn.functional.interpolate(x, scale_factor=2.0)
            x = stage(torch.cat([x, skips.pop()], 1) if skips else x)
        return self.head(x)


def _yardsticks(folder: Path) -> tuple[float, float]:
    """Return the seconds per km² of reading plus our bare forward pass, and of a ResNet34 U-Net's forward pass."""
    scene, segment = open_scene(folder, Settings()), segmenter(Segmentation())
    began = time.monotonic()
    for tile in scene.tiles():
        segment(scene.read(tile).rgb)
    ours = (time.monotonic() - began) / (scene.outline.area / 1e6)
    net, image = (
        ResNet34UNet().eval().to(memory_format=torch.channels_last),
        torch.rand(1, 3, 1024, 1024).to(memory_format=torch.channels_last),
    )
    with torch.inference_mode():
        net(image)
        began = time.monotonic()
        for _ in range(5):
            net(image)
    return ours, (time.monotonic() - began) / (5 * 1.024**2)


def whole_run(folder: Path, out: Path) -> tuple[float, float]:
    """Return a run's seconds, and the peak memory in GB of it and its Prefect server together."""
    began, peak = time.monotonic(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "flows", "run", "--imagery", str(folder), "--out", str(out)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in [process, *process.children()]))
        time.sleep(0.2)
    if process.returncode:
        sys.exit(f"The run on {folder} failed.")
    return time.monotonic() - began, peak / 1e9


def main() -> None:
    """Print the tables."""
    ours, resnet = _yardsticks(mosaic(3162))
    rows, stages, out = {}, {}, WORK / "scale"
    for side_m in (3162, 10_000):
        shutil.rmtree(out, ignore_errors=True)
        (seconds, gigabytes), km2 = whole_run(mosaic(side_m), out), side_m**2 / 1e6
        for stage in json.loads((out / "latest/manifest.json").read_bytes())["stages"]:
            stages.setdefault(stage["name"], {})[f"{km2:.0f} km²"] = f"{stage['seconds']:.1f}"
        rows[f"{km2:.0f} km²"] = {
            "Whole run, s": round(seconds),
            "Peak memory, GB": f"{gigabytes:.2f}",
            "Unchanged rerun, s": round(whole_run(mosaic(side_m), out)[0]),
            "Reading and our forward pass, s": round(ours * km2),
            "ResNet34 U-Net forward pass, s": round(resnet * km2),
        }
    print_table("Scale", rows)
    print_table("Seconds by stage", stages)
