"""How steps read and write their cache entries."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geopandas as gpd
from pydantic import BaseModel

from roadcore.geo import Window
from roadcore.job import Job
from roadcore.segmentation.evidence import Evidence
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.vectors import existing, split_layer
from roadcore.store.cache import Cache
from roadcore.store.files import digest, file_hash, write_json

Outputs = dict[str, Any]
"""What a step makes, by name: frames, stored as Parquet, and anything else, stored as JSON."""


def step(job: Job, stage: str, inputs: list[Any], make: Callable[[Path], Outputs]) -> Path:
    """Return a step's folder, making it unless these inputs have been seen. An entry's name stands for its content."""

    def build(folder: Path) -> None:
        for name, value in make(folder).items():
            if isinstance(value, gpd.GeoDataFrame):
                value.to_parquet(folder / f"{name}.parquet")
            else:
                write_json(folder / f"{name}.json", value)

    keys = [i.name if isinstance(i, Path) else i.model_dump() if isinstance(i, BaseModel) else i for i in inputs]
    return Cache(job.out).entry(stage, keys, build)


def frame(folder: Path, name: str) -> gpd.GeoDataFrame:
    """Read a frame that a step made."""
    return gpd.read_parquet(folder / f"{name}.parquet")


def value(folder: Path, name: str) -> Any:
    """Read a value that a step made."""
    return json.loads((folder / f"{name}.json").read_bytes())


def scene_of(folder: Path) -> Scene:
    """Read the scene of the imagery step."""
    return Scene.model_validate_json((folder / "scene.json").read_bytes())


def evidence_of(folder: Path) -> Evidence:
    """Open the tiles that the mosaic step lists."""
    scene = scene_of(folder)
    tiles = {Window(*tile): folder.parent.parent / "tiles" / name for tile, name in value(folder, "tiles")}
    return Evidence.stored(scene.grid, tiles, is_mask=scene.rasters[0].is_mask)


def source_hash(source: str | Path | None) -> str | None:
    """Hash a vector file or folder, with a shapefile's other parts."""
    if source is None:
        return None
    path = existing(split_layer(source)[0])
    if path.is_file() and path.suffix.lower() != ".shp":
        return file_hash(path)
    parts = path.iterdir() if path.is_dir() else (file for file in path.parent.iterdir() if file.stem == path.stem)
    return digest([file_hash(file) for file in sorted(parts) if file.is_file()])
