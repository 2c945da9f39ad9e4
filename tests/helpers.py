import errno
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress

import geopandas as gpd
import numpy as np
import psutil
import rasterio
import rasterio.features
import shapely

from roadcore.centerline.stage import extract_centerlines
from roadcore.geo import Grid
from roadcore.probability import OPEN, RoadProbability
from roadcore.review.current import decide_all
from roadcore.settings import Centerline

CRS = "EPSG:32631"
ORIGIN = np.array([500_000.0, 200_000.0])


def line(*points):
    """A line in metres from the origin."""
    return shapely.LineString(np.array(points, float) + ORIGIN)


def box(left, bottom, right, top):
    return shapely.box(*(ORIGIN + (left, bottom)), *(ORIGIN + (right, top)))


def frame(shapes, **columns):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=CRS).assign(**columns)


def grid_of(height, width, pixel_m=1.0, tile_px=1024):
    return Grid(
        crs=CRS,
        left=ORIGIN[0],
        top=ORIGIN[1] + height * pixel_m,
        pixel_m=pixel_m,
        height=height,
        width=width,
        tile_px=tile_px,
    )


def drawn(lines, width_m=7, side=300):
    shapes = shapely.buffer(lines, width_m / 2)
    return rasterio.features.rasterize(shapes, (side, side), transform=grid_of(side, side).transform()) > 0


def probability_of(chance, *, cover=OPEN, tile_px=1024, with_image=False):
    road = (np.asarray(chance, float) * 255).astype(np.uint8)
    planes = np.dstack([road, road, np.broadcast_to(cover, road.shape).astype(np.uint8)])
    return RoadProbability.of_planes(
        grid_of(*road.shape, tile_px=tile_px), planes, np.full(planes.shape, 110, np.uint8) if with_image else None
    )


def graph_of(mask, method="fast_marching", tile_px=1024):
    return extract_centerlines(probability_of(mask, tile_px=tile_px), Centerline(method=method))


def degrees(graph):
    return sorted(len(edges) for edges in graph.nodes.values())


def write_tif(path, bands, *, transform=None, crs=CRS, colours=None, **profile):
    bands = np.asarray(bands)
    bands = bands[None] if bands.ndim == 2 else bands
    transform = transform or grid_of(*bands.shape[1:]).transform()
    size = {"count": len(bands), "height": bands.shape[1], "width": bands.shape[2], "dtype": bands.dtype}
    with rasterio.open(path, "w", crs=crs, transform=transform, **size, **profile) as file:
        if colours:
            file.colorinterp = [rasterio.enums.ColorInterp[name] for name in colours]
        file.write(bands)
    return path


def command(*arguments):
    return [sys.executable, "-m", "flows", *map(str, arguments)]


def cli(*arguments, env=None):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=400, env=os.environ | (env or {})
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


def computed(run):
    """How many parts of each stage a run computed, where it computed any."""
    return {stage["name"]: stage["computed"] for stage in run.manifest["stages"] if stage["computed"]}


def grid_lines(step=100, side=300):
    """The streets of a square grid, each from edge to edge."""
    return [line(*ends) for at in range(0, side + 1, step) for ends in (((at, 0), (at, side)), ((0, at), (side, at)))]


def write_grid(path, step=100, **options):
    frame(grid_lines(step), highway="residential").to_file(path, **options)
    return path


def refuse_links(monkeypatch):
    """Be like Windows without developer mode."""

    def refuse(*_, **__):
        raise OSError(errno.EPERM, "A required privilege is not held by the client")

    monkeypatch.setattr(os, "symlink", refuse)


def kill_with_children(process):
    with suppress(psutil.NoSuchProcess):
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


def decide(run, change, status, by=None, seen=None):
    """Store the status of one change, and return its entry."""
    return decide_all(run, {change: status}, by, seen)[0]
