"""From a job's imagery and map to a folder of training samples."""

import numpy as np
import pandas as pd

from roadcore.alignment.streets import Method, align_streets
from roadcore.errors import InputError
from roadcore.job import Job
from roadcore.pipeline import detect, fetch, update
from roadcore.pipeline.entries import evidence_of, frame, scene_of
from roadcore.training.samples import MapLabels, write_samples
from roadcore.width.measure import with_widths


def make_samples(job: Job, tile_px: int, method: Method) -> int:
    """Align the map, measure its widths, and write tiles into the job's output folder. Count them."""
    if not (job.imagery and job.osm):
        raise InputError("Samples are made from imagery and a map. Give --imagery and --osm.")
    if any((job.out / name).exists() for name in ("images", "labels", "ignore")):
        raise InputError(f"{job.out} already holds samples. Choose another --out, or remove them.")
    areas = fetch.fetch_areas(job)
    imagery = fetch.fetch_imagery(job, areas)
    osm = fetch.fetch_osm(job, areas, imagery)
    mosaic = detect.mosaic(
        job, imagery, [detect.segment(job, imagery, None, tile) for tile in detect.list_tiles(imagery)]
    )
    aligned, scene, evidence = update.align(job, osm, mosaic), scene_of(mosaic), evidence_of(mosaic)
    streets = with_widths(align_streets(frame(aligned, "streets"), scene, method), job.width, scene, evidence)
    if method == "texture":
        scale = np.nan_to_num(streets["aligned_width_m"] / streets["width_m"], nan=1)
        streets = streets.assign(**{name: streets[name] * scale for name in ("width_m", "width_low_m", "width_high_m")})
    labels = MapLabels.of(pd.concat([streets, frame(aligned, "others")], ignore_index=True), job.indicators)
    count = write_samples(job.out, scene, evidence, streets, labels, tile_px)
    if not count:
        raise InputError("No mapped street lies on the imagery. Check that --osm covers it.")
    return count
