"""Finds what each image of a folder gives to the mosaic, and lets older images show through the cloud of newer ones."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.geo import WGS84, project
from roadcore.notes import understood
from roadcore.settings import SourceSettings
from roadcore.sources.imagery.cloud_masks import with_cloud, with_cloud_masks
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.values import GivenArray
from roadcore.text import counted, listed

_OVERLAP = 0.02
"""An image that shares less of its extent with others is taken to give all of it."""
_NOTHING_M2 = 100
"""An image that gives less than this gives only slivers at another's edge."""


class Stack(NamedTuple):
    """A scene of the images that show, and the cloud through which none does, in the scene's CRS."""

    scene: Scene
    cloud: BaseGeometry


def open_imagery(
    source: str, settings: SourceSettings, outline: Callable[[Scene], Sequence[BaseGeometry]], *, use_cloud_masks: bool
) -> Stack:
    """Open local imagery or an array, with its providers' cloud masks, and stack its images."""
    scene = open_scene(source, settings)
    if use_cloud_masks and not isinstance(source, GivenArray):
        scene = scene.model_copy(update={"rasters": tuple(with_cloud_masks(scene.rasters))})
    return stacked(scene, outline) if len(scene.rasters) > 1 else Stack(scene, scene.unfilled_cloud)


def stacked(scene: Scene, outline: Callable[[Scene], Sequence[BaseGeometry]]) -> Stack:
    """Leave out the images that are wholly hidden, cut the cloud out of those that overlap, and say what each gives.

    `outline` is given a scene of one image, and returns the shapes of its valid pixels and of its cloud.
    """
    boxes = shapely.intersection(shapely.box(*np.array(scene.extents).T), shapely.box(*scene.grid.bounds()))
    tree = shapely.STRtree(boxes)
    shown: dict[int, BaseGeometry] = {}
    clouds, rasters = [], list(scene.rasters)
    for index, box in enumerate(boxes):
        others = np.setdiff1d(tree.query(box), [index])
        cloud = scene.rasters[index].cloud_in(scene.grid.crs) & box
        clear = box - cloud
        if shapely.area(shapely.intersection(boxes[others], box)).sum() > _OVERLAP * box.area:
            valid, found = outline(_only(scene, [index]))
            clear, cloud = valid - found, cloud | found
            rasters[index] = with_cloud(rasters[index], project(found, scene.grid.crs, WGS84))
        if not cloud.is_empty:
            clouds.append(cloud)
        own = clear - shapely.union_all([shown[other] for other in others if other in shown])
        if own.area > _NOTHING_M2:
            shown[index] = own
    if not shown:  # the mosaic says what is wrong with such imagery
        return Stack(scene, scene.unfilled_cloud)
    cloud = shapely.union_all(clouds) if clouds else shapely.Polygon()
    left = cloud - shapely.union_all(list(shown.values())) if clouds else cloud
    _describe(scene, shown, cloud.area - left.area)
    return Stack(_only(scene.model_copy(update={"rasters": tuple(rasters)}), list(shown)), left)


def _only(scene: Scene, chosen: list[int]) -> Scene:
    rasters = tuple(scene.rasters[index] for index in chosen)
    return Scene(grid=scene.grid, rasters=rasters, extents=tuple(scene.extents[index] for index in chosen))


def _describe(scene: Scene, shown: dict[int, BaseGeometry], filled_m2: float) -> None:
    names = [Path(raster.path).name + f" ({raster.date})" * bool(raster.date) for raster in scene.rasters]
    whole_m2 = sum(part.area for part in shown.values())
    largest_first = sorted(shown, key=lambda index: -shown[index].area)
    shares = listed((f"{names[index]} {shown[index].area / whole_m2:.1%}" for index in largest_first), 12)
    understood("imagery", f"The newest image lies on top, and then the finest. The ground comes from: {shares}.")
    if unused := [name for index, name in enumerate(names) if index not in shown]:
        understood("imagery", f"Not used, as hidden or elsewhere: {counted(len(unused), 'image')}, {listed(unused)}.")
    if filled_m2 > _NOTHING_M2:
        understood("imagery", f"Cloud over {filled_m2 / whole_m2:.1%} of the ground is filled from images beneath.")
