"""Measures a user's own layer on imagery, and writes it back with a workbook beside it."""

import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from flows.job import Job, load_job
from flows.launch import serverless_runner
from flows.pipeline import fetch_sources, segment_imagery
from flows.preflight import check_runnable
from roadcore.errors import InputError
from roadcore.geo import WGS84
from roadcore.notes import repeat
from roadcore.own_layer import REASON, by_area, measure_rows, names_beside, summed_up, usual_groups
from roadcore.reporting.workbook import write_workbook
from roadcore.sources.areas.stage import gather_areas
from roadcore.sources.formats.numbers import as_text
from roadcore.sources.formats.rewriting import check_target, write_with_columns
from roadcore.sources.maps.read import is_osm
from roadcore.sources.places import bounds_around
from roadcore.sources.vectors import read_layer_of_lines
from roadcore.store.files import replacing
from roadcore.text import find_column
from tasks.engine.definition import outcome
from tasks.engine.progress import Watcher, following

_MARGIN_M, _SHEET_LETTERS = 60, 28
_METHOD = (
    "Widths are between the kerbs, as measured on the imagery. The truth is meant to lie in a width's interval four "
    "times in five. The median is by length. Paved area is width times measured length, so it leaves out what was not "
    "measured, and counts a junction once for each street."
)


def measure_layer(
    roads: str, out: Path, options: Mapping[str, Any], by: Sequence[str] = (), watcher: Watcher | None = None
) -> pd.DataFrame:
    """Write the layer with its widths, and the workbook. Return the row that sums it all up.

    `options` are a config's, and must name the `imagery`. Any `areas` only divide the workbook.
    """
    with tempfile.TemporaryDirectory() as scratch:
        job = load_job(None, {**options, "osm": roads, "out": scratch})
        check_runnable(job)
        if not (file := job.file("osm")) or is_osm(file):
            raise InputError(f"{roads} is OSM, which has no rows to give back. Use `roadcore run --osm` for it.")
        layer, frame = read_layer_of_lines(file, job.columns)
        check_target(layer, out)
        fields = [str(name) for name in frame if name != frame.geometry.name]
        groups = [str(find_column(fields, name, (), file.name)) for name in by] or usual_groups(frame)
        areas = gather_areas(job.area_files, None, None, job.columns).areas if job.file("areas") else None
        rows, pieces, credit = _measured(frame, job, watcher)
    names = names_beside(fields, is_shapefile=out.suffix.lower() == ".shp")
    write_with_columns(layer, frame, rows.set_axis(names, axis=1), out, job.columns.encoding)
    total = summed_up(pieces, np.full(len(pieces), "All lines"), "Lines")
    sheets = {"All": total} | ({} if areas is None else {"By area": by_area(pieces, areas)})
    sheets |= dict(_by_columns(frame[groups], pieces))
    reasons = rows[REASON].value_counts().items()
    notes = [("Method", _METHOD), *(("Imagery", line) for line in credit)]
    notes += [("Rows with no width", f"{count:,}: {reason}") for reason, count in reasons]
    with replacing(out.with_suffix(".xlsx")) as book:
        write_workbook(book, sheets | {"Notes": pd.DataFrame(notes, columns=["Item", "Text"])})
    return total


def _measured(
    frame: gpd.GeoDataFrame, job: Job, watcher: Watcher | None
) -> tuple[pd.DataFrame, gpd.GeoDataFrame, list[str]]:
    shapes = frame[frame.geometry.notna() & ~frame.is_empty].to_crs(WGS84).geometry.to_numpy()
    job = job.model_copy(update={"osm": None, "areas": None, "bbox": bounds_around(shapes, _MARGIN_M)})
    with following(None, watcher), serverless_runner(job.compute):
        imagery = fetch_sources(job).imagery
        assert imagery  # noqa: S101  the command asks for it
        mosaic = outcome(segment_imagery(job, imagery, job.segmentation))
        scene = outcome(imagery).scene
        scene.check_placed()
        repeat(note for note in mosaic.entry.notes if note.topic != "areas")
        rows, pieces = measure_rows(frame, scene, mosaic.probability(), job.width, align=job.changes.align)
    return rows, pieces, sorted({raster.licence for raster in scene.rasters if raster.licence})


def _by_columns(fields: pd.DataFrame, pieces: gpd.GeoDataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield a sheet for each column, under a name that a spreadsheet allows and that no other has."""
    taken = {"by area"}
    for number, (name, cells) in enumerate(fields.items(), 1):
        title = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", f"By {name}")[:_SHEET_LETTERS]
        title += f" {number}" * (title.lower() in taken)
        taken.add(title.lower())
        values = np.array([text or "(empty)" for text in as_text(cells)])
        yield title, summed_up(pieces, values[pieces.index], str(name))
