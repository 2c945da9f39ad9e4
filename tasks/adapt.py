"""The task that chooses the model: the given one, one adapted by an earlier run, or one adapted now."""

import json
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
from pydantic import BaseModel

from roadcore.audit.labels import reviewed_labels
from roadcore.errors import InputError
from roadcore.notes import warn
from roadcore.parallel import cores
from roadcore.segmentation.devices import use_threads
from roadcore.segmentation.tiles import model_path
from roadcore.settings import Adaptation, Changes, Indicators, Segmentation
from roadcore.sources.formats.files import content_hash
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import is_street
from roadcore.store.files import digest, write_json
from roadcore.store.runs import latest_run
from roadcore.training.fine_tuning import AdaptationResult, FineTuning
from tasks.engine.cache import Cache
from tasks.engine.definition import task
from tasks.engine.results import Result, always_run, workspace
from tasks.fetch import Imagery, StreetMap

_SHELF = "adapted"
MODEL_FILE = "model.safetensors"
_RECORD, _QUALITIES = "adaptation.json", "qualities.json"
_MORE_TO_LEARN_KM, _MORE_TO_LEARN_SHARE = 2, 0.25
"""A model is taught again once the lines that people have judged are longer by both of these."""


@dataclass(frozen=True, eq=False)
class Model(Result):
    """The model to segment with. If it was adapted, its file is in this result's folder."""

    sha256: str | None
    adaptation: dict[str, Any] | None
    """How adapting went, for the manifest."""

    def applied_to(self, settings: Segmentation) -> Segmentation:
        """Return the settings with this model in them."""
        adapted = self.folder / MODEL_FILE
        return settings.model_copy(update={"model": adapted}) if adapted.exists() else settings


class _Record(BaseModel):
    """What an adaptation was made from, and how it went."""

    recipe: str
    """Hashes the starting model, the budget, and the grid."""
    images: list[str]
    inputs: str
    """Hashes the very pixels and streets that it learnt from."""
    reviewed_km: float = 0
    outcome: AdaptationResult


@task("adapt model")
@always_run
def choose_model(
    imagery: Imagery,
    osm: StreetMap | None,
    segmentation: Segmentation,
    adaptation: Adaptation,
    changes: Changes,
    rules: Indicators,
) -> Model:
    """Fine-tune on the map if there is one, unless an earlier adaptation to this ground still holds."""
    scene, start = imagery.scene, model_path(segmentation)
    if scene.rasters[0].is_mask or start is None:
        return Model(None, None)
    if not start.is_file():
        raise InputError(f"The model {start} does not exist. Give a file written by `roadcore train`.")
    if segmentation.is_onnx and osm and adaptation.enabled:
        return Model(
            content_hash(start),
            AdaptationResult(kept=False, reason="an ONNX model cannot be trained").model_dump(exclude_none=True),
        )
    if osm is None or not (adaptation.enabled or segmentation.method == "patch"):
        return Model(content_hash(start), None)

    use_threads(cores())
    ways, previous = osm.found.ways.to_crs(scene.grid.crs), latest_run(imagery.cache.out)
    reviewed = reviewed_labels(previous).to_crs(scene.grid.crs) if previous else None
    tuning = FineTuning(segmentation, adaptation, rules, changes.align, reviewed)
    extent = scene.grid.model_dump(exclude={"tile_px"})
    today = _Record(
        recipe=digest(segmentation.method, content_hash(start), adaptation.most_steps, adaptation.seed, extent),
        images=sorted({digest(raster.sha256, raster.roles) for raster in scene.under(scene.grid.bounds())}),
        inputs=digest(scene.key(), osm.entry.content, is_street(ways, rules).tolist(), changes.align),
        reviewed_km=0 if reviewed is None else reviewed[reviewed.area == 0].length.sum() / 1000,
        outcome=AdaptationResult(kept=False),
    )
    earlier = None if adaptation.again else _still_good(imagery.cache, today, scene, ways, tuning)
    folder = earlier or _adapt(imagery.cache, today, scene, ways, tuning)
    folder.touch()
    outcome = _read_record(folder).outcome
    if outcome.warning:
        warn(outcome.warning)
    chosen = Path(shutil.copyfile(folder / MODEL_FILE, workspace() / MODEL_FILE)) if outcome.kept else start
    return Model(content_hash(chosen), outcome.model_dump(exclude_none=True))


def _read_record(folder: Path) -> _Record:
    return _Record.model_validate_json((folder / _RECORD).read_bytes())


def _still_good(cache: Cache, today: _Record, scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning) -> Path | None:
    """Return the newest adaptation by the same recipe, if it was made from today's inputs or holds against them."""
    shelf = [entry.folder for entry in cache.entries(_SHELF) if (entry.folder / _RECORD).exists()]
    folder = next((folder for folder in shelf if _read_record(folder).recipe == today.recipe), None)
    if folder is None:
        return None
    then = _read_record(folder)
    if today.reviewed_km - then.reviewed_km > max(_MORE_TO_LEARN_KM, _MORE_TO_LEARN_SHARE * then.reviewed_km):
        return None
    if then.inputs == today.inputs:
        return folder
    shared = set(then.images) & set(today.images)
    if then.outcome.quality_before is None or 2 * len(shared) < max(len(then.images), len(today.images)):
        return None

    def judge(scratch: Path) -> None:
        from roadcore.training.adaptation import judge_model

        qualities = judge_model(scene, ways, tuning, folder / MODEL_FILE if then.outcome.kept else None)
        write_json(scratch / _QUALITIES, qualities)

    judged = cache.entry("judged", [folder.name, today.inputs], judge)
    return folder if then.outcome.stands_after(*json.loads((judged / _QUALITIES).read_bytes())) else None


def _adapt(cache: Cache, today: _Record, scene: Scene, ways: gpd.GeoDataFrame, tuning: FineTuning) -> Path:
    from roadcore.training.adaptation import adapt_model

    def build(folder: Path) -> None:
        outcome = adapt_model(scene, ways, tuning, folder / MODEL_FILE)
        (folder / _RECORD).write_text(today.model_copy(update={"outcome": outcome}).model_dump_json(), encoding="utf-8")

    return cache.entry(_SHELF, uuid.uuid4().hex, build, lasting=True)
