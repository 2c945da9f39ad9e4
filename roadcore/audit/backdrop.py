"""Pictures of the plots, for checking a run that has no imagery of its own. They are kept as the audit's evidence."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import rasterio
import shapely

from roadcore.audit.plots import AROUND_M, Plot, plot_name
from roadcore.errors import InputError
from roadcore.geo import WGS84, Grid, project
from roadcore.notes import warn
from roadcore.settings import Rasters, SourceSettings
from roadcore.sources.downloads import Downloads
from roadcore.sources.imagery.inspection import read_header
from roadcore.sources.imagery.resolve import resolve_imagery
from roadcore.sources.imagery.scene import Scene
from roadcore.store.files import replacing
from roadcore.store.runs import Run
from roadcore.text import counted, listed

FOLDER = "audit_imagery"
_FINEST_M = 0.3
_MOSTLY = 0.5


def picture_of(out: Path, plot: Plot) -> Path | None:
    """Return the picture that was kept of a plot, if there is one."""
    file = _file(out, plot)
    return file if file.is_file() else None


def _file(out: Path, plot: Plot) -> Path:
    return out / FOLDER / f"{plot_name(plot.place)}.tif"


def keep_pictures(run: Run, plots: Sequence[Plot], source: str, settings: SourceSettings, downloads: Downloads) -> int:
    """Copy each plot and its surroundings from any source of imagery, and count the plots that it shows.

    The pictures are kept in the run's output folder, for the analyst to check against. `source` is anything that
    `--imagery` takes. It is an error if it shows no plot.
    """
    crs = run.manifest["crs"]
    boxes = [shapely.box(*plot.shape.buffer(AROUND_M).bounds) for plot in plots]
    scene = resolve_imagery(source, project(shapely.union_all(boxes), crs, WGS84), settings, downloads)
    pixel_m = max(min(raster.pixel_m for raster in scene.rasters), _FINEST_M)
    bare = []
    for plot, box in zip(plots, boxes, strict=True):
        grid = Grid.over(box.bounds, crs, pixel_m)
        pixels = scene.read(grid.whole, grid)
        on_plot = grid.around(np.reshape(plot.shape.bounds, (2, 2)), 0).meet(grid.whole).within(grid.whole)
        if pixels.valid[on_plot].mean() < _MOSTLY:
            bare.append(plot.number)
            continue
        profile = {"width": grid.width, "height": grid.height, "count": 3, "dtype": "uint8", "compress": "jpeg"}
        _file(run.out, plot).parent.mkdir(exist_ok=True)
        with (
            replacing(_file(run.out, plot)) as scratch,
            rasterio.open(scratch, "w", "GTiff", crs=crs, transform=grid.transform(), tiled=True, **profile) as file,
        ):
            file.write(np.moveaxis(pixels.rgb, 2, 0))
            file.write_mask(pixels.valid)
    if len(bare) == len(plots):
        raise InputError("The imagery shows none of the plots. Check that it is of this place.")
    if bare:
        warn(f"The imagery does not show {counted(len(bare), 'plot')} ({listed(bare)}). Give other imagery for those.")
    return len(plots) - len(bare)


def backdrop(out: Path, grid: Grid) -> Scene | None:
    """Return all the kept pictures as one scene on a grid, or None if there are none."""
    files = tuple((file, file.stat().st_mtime_ns) for file in sorted((out / FOLDER).glob("plot_*.tif")))
    return _scene(files, grid.crs).model_copy(update={"grid": grid}) if files else None


@lru_cache(maxsize=4)
def _scene(files: tuple[tuple[Path, int], ...], crs: str) -> Scene:
    rasters = tuple(read_header(str(file), Rasters()) for file, _ in files)
    extents = tuple(raster.bounds_in(crs) for raster in rasters)
    return Scene(grid=Grid.over(extents[0], crs, 1), rasters=rasters, extents=extents)
