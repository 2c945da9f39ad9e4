"""What to train, on what, and for how long."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import BaseModel, ConfigDict, Field

from roadcore.config import overlaid, read_toml, validated
from roadcore.errors import InputError
from roadcore.parallel import cores
from roadcore.segmentation.network import load_network
from roadcore.segmentation.weights import SHIPPED_MODEL, read_weights, save_weights
from roadcore.store.files import digest
from roadcore.training.augment import CropSampler
from roadcore.training.cloud import RealCloud, cloud_sampler, train_cloud_model
from roadcore.training.datasets import Dataset, find_layout, load_examples
from roadcore.training.loop import Schedule, fit, imagenet_start
from roadcore.training.optimisers import OptimiserName
from roadcore.training.widths import labelled_strips, train_width_model
from roadcore.width.kerb_network import CrossSectionNet
from roadcore.width.ring_descriptor import ring_network

_STEPS = {"cross_section": 16_000, "ring_descriptor": 3000, "cloud": 10_000}


class Recipe(BaseModel):
    """A training job. The width and cloud networks always start afresh, and are bounded by `steps` alone."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    datasets: tuple[Dataset, ...] = Field(min_length=1)
    network: Literal["roadnet", "cross_section", "ring_descriptor", "cloud"] = "roadnet"
    start: str = "shipped"
    minutes: float = Field(20, gt=0)
    steps: int | None = Field(None, gt=0)
    augmentation: float = Field(1, ge=0, le=1.5)
    finish_augmentation: float | None = Field(None, ge=0, le=1.5)
    """A milder augmentation for the last eighth of training."""
    distractors: bool = False
    """Show more ground that has no road, and lay false fields, long shadows and haze over the crops."""
    optimiser: OptimiserName = "adamw"
    """From ImageNet's weights, `muon` learns more in the same time."""
    batches: int = Field(1, gt=0)
    """The batches of six crops in each step. Each has a thread of its own, which uses the cores better."""
    trains_as_run: bool = False
    """Fix the batch norms and end on wide crops, as a long training needs. See `Schedule`."""
    noisy_labels: bool = False
    """Allow that some labels are wrong. See `road_loss`."""
    snapshots: bool = False
    """Keep the model of every 1,000th step in a folder beside the result."""
    clouds: tuple[RealCloud, ...] = ()
    """For the cloud network, real cloud to lay over the datasets' pictures beside the generated."""
    format_version: Literal[1] = 1


def load_recipe(sources: Sequence[Path], values: Mapping[str, Any], for_each: Mapping[str, Any]) -> Recipe:
    """Build a recipe from a TOML file or from folders of labelled pictures.

    Args:
        sources: One TOML file, whose paths are relative to it, or any number of folders.
        values: Settings of the recipe, which override the file's.
        for_each: Settings of a dataset, which override those of every one.
    """
    stored: dict[str, Any] = {"datasets": [{"path": source} for source in sources]}
    base = Path.cwd()
    if len(sources) == 1 and sources[0].suffix.lower() == ".toml":
        stored, base = read_toml(sources[0]), sources[0].parent
    datasets = []
    for entry in stored.get("datasets", []):
        folder = base / entry.get("path", "")
        own = read_toml(folder / "dataset.toml") if (folder / "dataset.toml").exists() else {}
        datasets.append(overlaid(find_layout(folder).settings | own | entry | {"path": folder}, for_each))
    clouds = [entry | {"path": base / entry.get("path", "")} for entry in stored.get("clouds", [])]
    return validated(Recipe, overlaid(stored | {"datasets": datasets, "clouds": clouds}, values))


def train(recipe: Recipe, out: Path, progress: Callable[[float, float], None]) -> int:
    """Train a model, write it to `out`, and return the number of steps.

    The road network keeps a checkpoint beside `out`, and resumes from it. `progress` is called after each step, with
    the share done and the loss.
    """
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give the model's file, such as {out / 'model.safetensors'}.")
    torch.set_num_threads(min(torch.get_num_threads(), cores()))
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # tiny gradients would slow the processor down
    try:
        return _trained(recipe, out, progress)
    finally:
        torch.set_flush_denormal(False)


def _trained(recipe: Recipe, out: Path, progress: Callable[[float, float], None]) -> int:
    about: dict[str, Any] = {"datasets": [dataset.path.name for dataset in recipe.datasets]}
    if recipe.network != "roadnet":
        steps = recipe.steps or _STEPS[recipe.network]
        model = _small_network(recipe, steps, progress)
        save_weights(out, model.state_dict(), recipe.network, steps=steps, **about)
        return steps
    fresh = recipe.start == "imagenet"
    checkpoint = _checkpoint_of(recipe, out)
    if fresh:
        net = imagenet_start()
        earlier_steps = 0
    else:
        start = SHIPPED_MODEL if recipe.start == "shipped" else Path(recipe.start)
        net, earlier_steps = load_network(start), _steps_behind(start)
    groups = [load_examples(dataset) for dataset in recipe.datasets]
    # A training that is resumed, or that goes on from a model, must not replay the crops that it has seen.
    seed = checkpoint.stat().st_mtime_ns if checkpoint.exists() else earlier_steps
    shares = [dataset.share for dataset in recipe.datasets]
    sampler = CropSampler(
        groups, shares, side=224, strength=recipe.augmentation, seed=seed, distractors=recipe.distractors
    )
    rate = 3e-3 if fresh else 1e-3
    schedule = Schedule(
        recipe.minutes,
        recipe.steps,
        rate,
        finish_strength=recipe.finish_augmentation,
        batches=recipe.batches,
        optimiser=recipe.optimiser,
        fine_tunes=not fresh,
        trains_as_run=recipe.trains_as_run,
        noisy_labels=recipe.noisy_labels,
    )
    snapshots = out.with_name(f"{out.stem}_snapshots") if recipe.snapshots else None
    net, steps = fit(net, sampler, schedule, checkpoint=checkpoint, snapshots=snapshots, progress=progress)
    about["start"] = Path(recipe.start).name
    save_weights(out, net.state_dict(), "roadnet", steps=steps, earlier_steps=earlier_steps, **about)
    checkpoint.unlink(missing_ok=True)
    return steps


def _steps_behind(model: Path) -> int:
    """Return the steps of every training that went into a road network, as far as its file tells."""
    _, header = read_weights(model, "roadnet")
    return int(header.get("earlier_steps", 0) + header.get("steps", 0))


def _small_network(recipe: Recipe, steps: int, progress: Callable[[float, float], None]) -> torch.nn.Module:
    if recipe.network == "cloud":
        return train_cloud_model(cloud_sampler(recipe.datasets, recipe.clouds), steps, progress)
    blank = CrossSectionNet() if recipe.network == "cross_section" else ring_network()
    return train_width_model(blank, [labelled_strips(dataset) for dataset in recipe.datasets], steps, progress)


def _checkpoint_of(recipe: Recipe, out: Path) -> Path:
    """Name the checkpoint after the recipe, less its length, so that a training can be resumed and made longer."""
    described = recipe.model_dump(exclude={"minutes", "steps", "snapshots"})
    return out.with_name(f"{out.name}.{digest(described)[:8]}.checkpoint")
