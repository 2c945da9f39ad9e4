"""`plot`: any result over its imagery, in one line."""

from typing import TYPE_CHECKING, Any

import geopandas as gpd
import shapely
from affine import Affine
from matplotlib import pyplot as plt
from matplotlib.lines import Line2D

from roadcore.arrays import optional, with_alpha
from roadcore.geo import Grid, crs_to_measure_in, project
from roadcore.probability import RoadProbability
from roadcore.provenance import provenance_of
from roadcore.settings import Rasters, SourceSettings
from roadcore.sources.imagery.inspection import read_header
from roadcore.sources.imagery.scene import Scene, open_scene
from roadcore.sources.values import RasterLike, VectorLike, raster_source
from roadcore.sources.vectors import read_rows
from roadcore.store.runs import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDE_PX = 2000
_COLOURS = {
    "osm": "#2896ff", "file": "#2896ff", "detected": "#ffd60a", "new": "#ff8214", "not_seen": "#f03232",
    "shifted": "#aa6eff",
}  # fmt: skip
_OTHER = "#3ce06e"


def plot(
    *layers: RoadProbability | Run | VectorLike,
    imagery: RasterLike | None = None,
    transform: Affine | None = None,
    crs: Any = None,
    column: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw results over their imagery, in the order given, and return the matplotlib axes.

    Args:
        layers: What any stage gave, or a run, whose streets are drawn. Lines are coloured by their `kind` or `source`.
        imagery: What to draw on, as for `segment`. By default, the imagery that the first layer came from.
        transform: For an array, the affine transform from its pixels to the map.
        crs: The CRS of an array.
        column: A column to colour by, in the layers that have it, such as `width_m` or `street_density`.
        ax: The axes to draw on. By default, new ones.
    """
    ax = ax or plt.subplots(figsize=(9, 9), layout="constrained")[1]
    scene = _backdrop(layers[0] if layers else None, imagery, transform, crs)
    shared_crs = next((own.crs for own in layers if isinstance(own, RoadProbability)), scene and scene.grid.crs)
    if scene and shared_crs:
        bounds = project(shapely.box(*scene.grid.bounds()), scene.grid.crs, shared_crs).bounds
        grid = Grid.over(bounds, shared_crs, max(0.5, max(scene.grid.height, scene.grid.width) / _SIDE_PX))
        pixels, (left, bottom, right, top) = scene.read(grid.whole, grid), grid.bounds()
        ax.imshow(with_alpha(pixels.rgb, pixels.valid), extent=(left, right, bottom, top))
    keys: dict[str, str] = {}
    for layer in layers:
        if isinstance(layer, RoadProbability):
            layer.plot(ax, imagery=scene is None)
            continue
        frame = layer.layer("streets") if isinstance(layer, Run) else read_rows(layer)
        shared_crs = shared_crs or crs_to_measure_in(frame)
        keys |= _draw(frame.to_crs(shared_crs), ax, column)
    if keys:
        ax.legend([Line2D([], [], color=colour) for colour in keys.values()], keys, loc="upper right")
    if scene:
        ax.set(xlim=(left, right), ylim=(bottom, top))
    ax.set_axis_off()
    return ax


def _backdrop(first: object, imagery: RasterLike | None, transform: Affine | None, crs: Any) -> Scene | None:
    if imagery is None and isinstance(first, Run) and (overview := first.path / "overview.tif").exists():
        raster = read_header(str(overview), Rasters())  # it may be too coarse to be opened as imagery
        bounds = raster.bounds_in(raster.crs)
        return Scene(grid=Grid.over(bounds, raster.crs, 1), rasters=(raster,), extents=(bounds,))
    if imagery is None:
        return first.imagery if isinstance(first, RoadProbability) else provenance_of(first).imagery
    source, rasters = raster_source(imagery, transform, crs, Rasters())
    return open_scene(source, SourceSettings(rasters=rasters))


def _draw(frame: gpd.GeoDataFrame, ax: "Axes", column: str | None) -> dict[str, str]:
    """Draw a frame, and return the colour of each kind of line in it."""
    if frame.empty:
        return {}
    is_area = bool((shapely.get_dimensions(frame.geometry.to_numpy()) == 2).all())
    if column in frame:
        frame.plot(column, ax=ax, legend=True, alpha=0.6 if is_area else 1)
    elif is_area:
        frame.plot(ax=ax, color="#e8e8e8", alpha=0.5)
    else:
        kinds = optional(frame, "kind" if "kind" in frame else "source").astype("str")
        frame.plot(ax=ax, color=kinds.map(_COLOURS).fillna(_OTHER).tolist(), linewidth=1.2)
        return {kind.replace("_", " "): _COLOURS[kind] for kind in kinds.unique() if kind in _COLOURS}
    return {}
