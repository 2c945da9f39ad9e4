"""The task that writes training samples."""

from pathlib import Path

import numpy as np
import pandas as pd

from roadcore.alignment.streets import Method, align_streets
from roadcore.errors import InputError
from roadcore.settings import Indicators, Width
from roadcore.training.samples import MapLabels, write_samples
from roadcore.width.estimates import scaled_widths
from roadcore.width.measure import with_widths
from tasks.conflate import AlignedMap
from tasks.definition import task
from tasks.detect import Mosaic
from tasks.fetch import Imagery


@task("samples")
def samples(
    out: Path,
    imagery: Imagery,
    found: Mosaic,
    aligned: AlignedMap,
    method: Method,
    tile_px: int,
    width: Width,
    rules: Indicators,
) -> int:
    """Lay each mapped street on its road, measure its width, and write image and label tiles. Count them."""
    scene, probability = imagery.scene, found.probability()
    streets = with_widths(align_streets(aligned.streets, scene, method), width, scene, probability)
    if method == "texture":  # the widths are then the texture's own
        scale = np.nan_to_num(streets["aligned_width_m"] / streets["width_m"], nan=1)
        streets = scaled_widths(streets, scale)
    labels = MapLabels.of(pd.concat([streets, aligned.others], ignore_index=True), rules)
    count = write_samples(out, scene, probability, streets, labels, tile_px)
    if not count:
        raise InputError("No mapped street lies on the imagery. Check that --osm covers it.")
    return count
