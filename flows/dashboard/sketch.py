"""A picture of a new place's own files, on which its boundary can be drawn with no base map from elsewhere."""

import base64
from typing import Any

import cv2
import numpy as np
import shapely

from flows.job import Job
from roadcore.drawing import Canvas
from roadcore.errors import InputError
from roadcore.geo import WGS84, project
from roadcore.sources.imagery.resolve import is_remote
from roadcore.sources.imagery.scene import open_scene
from roadcore.sources.maps.read import read_map

_WEB_MERCATOR = "EPSG:3857"
_SIDE_PX = 2400
_STREETS = (11, 87, 194)


def sketch(job: Job) -> dict[str, Any]:
    """Return the local imagery and streets as a JPEG in a data URL, with its `bounds` in degrees."""
    box = shapely.box(*job.bbox) if job.bbox else None
    scene = open_scene(job.imagery, job, box) if job.imagery and not is_remote(job.imagery) else None
    ways = read_map(file, job.bbox, job.columns).ways.to_crs(_WEB_MERCATOR) if (file := job.file("osm")) else None
    if scene:
        scene.check_placed()
        bounds = project(scene.outline, scene.grid.crs, _WEB_MERCATOR).bounds
    elif ways is not None:
        bounds = tuple(ways.total_bounds)
    else:
        raise InputError("There is no file to draw on yet. Upload a street map or imagery, or type the four edges.")
    canvas = Canvas.over(bounds, _WEB_MERCATOR, _SIDE_PX)
    if scene:
        pixels = scene.read(canvas.grid.whole, canvas.grid)
        canvas.image = np.where(pixels.valid[..., None], pixels.rgb, canvas.image)
    if ways is not None:
        canvas.lines(ways.geometry[ways["highway"].notna()], _STREETS, 1 if scene is None else 2)
    jpeg = cv2.imencode(".jpg", canvas.image[..., ::-1])[1].tobytes()
    return {
        "picture": f"data:image/jpeg;base64,{base64.b64encode(jpeg).decode()}",
        "bounds": project(shapely.box(*canvas.grid.bounds()), _WEB_MERCATOR, WGS84).bounds,
    }
