"""The report's maps, each with labels, a scale and a legend, drawn to print well also in grey."""

import base64
import io
import math
import textwrap
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import cv2
import geopandas as gpd
import matplotlib as mpl
import numpy as np
import pandas as pd
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline
from pyproj import CRS

from roadcore.arrays import Array
from roadcore.drawing import Canvas
from roadcore.evaluation.scores import clip_lines
from roadcore.geo import PLAIN_CRS, Bounds, bounds_of, crs_of
from roadcore.indicators.table import BANDS
from roadcore.reporting.labels import BAND_COLOURS, LAND_KINDS, NO_DATA_COLOUR
from roadcore.translation import N_, _

_WIDTH_IN, _MAP_SHARE = 7.0, 0.73
"""A figure is as wide as an A4 page's text. The legend takes the rest."""
_INK, _MAPPED, _DETECTED = "#1d2a28", "#0b57c2", "#d6410f"
_EXTENT, _BLOCKS = "#a03ca0", (226, 228, 224)
_COUNTRY, _OPEN_SPACE, _SERVED = "#e9e2c6", "#1b7f3c", "#cfe8cf"
_PICTURE_DPI, _OVERSAMPLED = 200, 2
_FINEST_DETAIL = 1500
"""Outlines are simplified to one part in this many of the map's side."""
_LONGEST_LABEL, _LEGEND_LETTERS = 36, 24
_LINES_A_MAP = 46
"""A line of text is about as high as this part of a map's width."""
_CARD = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
_PLOT_STYLES = {
    N_("checked"): {"facecolor": "#4da58b", "edgecolor": "#14604e"},
    N_("to check"): {"facecolor": "white", "edgecolor": _INK},
    N_("can't tell"): {"facecolor": NO_DATA_COLOUR, "edgecolor": _INK, "hatch": "////"},
    N_("out of date"): {"facecolor": "#e2a060", "edgecolor": "#7d4f05", "hatch": "...."},
}
_MOST_NUMBERED_PLOTS, _SMALLEST_NUMBERED = 100, 1 / 40
"""Plots have their numbers on them if they are few, and if their side is this share of the map's."""
_STYLE = {
    "svg.fonttype": "none",  # the browser then draws names in any script
    "svg.hashsalt": "roadcore",
    "text.parse_math": False,  # a name with two dollar signs is not a formula
    "font.size": 8,
    "hatch.linewidth": 0.4,
    "agg.path.chunksize": 20_000,
}
_ONE_AT_A_TIME = threading.Lock()  # matplotlib keeps its style in a global


def score_map(
    shapes: gpd.GeoDataFrame, labelled: gpd.GeoDataFrame, height_in: float, roads: gpd.GeoDataFrame | None = None
) -> str:
    """Draw shapes in the colour of their band, or hatched if they are not `ranked`, and return a data URL.

    The outlines of `labelled` go on top, each with its `label` if it has one. On a map of a country, which has its
    main `roads`, the labels stand beside the towns.
    """
    with _page(bounds_of(shapes if roads is None else pd.concat([shapes, roads])), crs_of(shapes), height_in) as axes:
        if roads is not None:
            _stroke(axes, shapely.get_parts(roads.geometry.to_numpy()), color="#b4bcb9", linewidth=0.5, zorder=0)
        ranked = shapes["ranked"].to_numpy()
        colours = shapes["band"].map(BAND_COLOURS)[ranked].tolist()
        _fill(axes, shapes.geometry.to_numpy()[ranked], facecolor=colours, edgecolor="white", linewidth=0.4)
        unranked: dict[str, Any] = {
            "facecolor": NO_DATA_COLOUR,
            "edgecolor": "#8b9491",
            "hatch": "////",
            "linewidth": 0.3,
        }
        _fill(axes, shapes.geometry.to_numpy()[~ranked], **unranked)
        _fill(axes, labelled.geometry.to_numpy(), facecolor="none", edgecolor=_INK, linewidth=0.6)
        (_write_labels if roads is None else _write_names)(axes, labelled)
        keys: list[Artist] = [Patch(color=BAND_COLOURS[name], label=f"{_(name)} ({floor}+)") for floor, name in BANDS]
        keys += [Patch(label=_("not reliable, or too small to score"), **unranked)] * int(not ranked.all())
        _legend(axes, keys, _("Urban form score"))
        return _data_url(axes, "svg")


def street_map(layers: Mapping[str, gpd.GeoDataFrame], overview: Path, height_in: float) -> str:
    """Draw the counted streets by source, over the imagery if there is any, and return a data URL."""
    areas, covered = layers["areas"], layers["covered"].geometry.iloc[0]
    counted = shapely.intersection(areas.make_valid().union_all(), covered)
    streets, country = layers["streets"], layers["open_country"].geometry.to_numpy()
    drawn = shapely.box(*shapely.total_bounds([*areas.geometry, *country]))
    bounds = (drawn if len(country) else shapely.intersection(drawn, covered)).bounds
    with _page(bounds, crs_of(areas), height_in) as axes:
        if overview.exists():
            canvas = Canvas.over(bounds, crs_of(areas).to_string(), int(_WIDTH_IN * _PICTURE_DPI), overview)
            _lay_under(axes, canvas, opacity=0.6)
        _fill(axes, country, facecolor=_COUNTRY, alpha=0.7, linewidth=0)
        unseen = areas.make_valid().union_all() - covered
        hatched: dict[str, Any] = {"facecolor": "none", "edgecolor": "#8b9491", "hatch": "////", "linewidth": 0}
        _fill(axes, np.array([unseen]), **hatched)

        keys: list[Artist] = []
        if len(homes := layers["buildings"]) and not overview.exists():
            dots: dict[str, Any] = {"color": "#8d8478", "marker": "s", "linestyle": "", "markeredgewidth": 0}
            axes.plot(*shapely.get_coordinates(homes.geometry).T, markersize=0.7, zorder=0.8, **dots)
            keys.append(Line2D([], [], markersize=3, label=_("buildings"), **dots))
        thickness = float(np.clip(2500 / max(bounds[2] - bounds[0], bounds[3] - bounds[1]), 0.15, 1.1))
        mapped = streets["source"].isin(["osm", "file"])
        for name, chosen, colour in ((_("on the map"), mapped, _MAPPED), (_("not on the map"), ~mapped, _DETECTED)):
            lines = clip_lines(streets.geometry.to_numpy()[chosen], counted)
            if len(lines):
                _stroke(axes, lines, color=colour, linewidth=thickness)
                keys.append(Line2D([], [], color=colour, label=name))
        _fill(axes, areas.geometry.to_numpy(), facecolor="none", edgecolor=_INK, linewidth=0.7, linestyle="--")
        keys.append(Line2D([], [], color=_INK, linewidth=0.7, linestyle="--", label=_("area boundary")))
        keys += _outline_extent(axes, layers, bounds)
        keys += [Patch(color=_COUNTRY, label=_("open country, not counted"))] * bool(len(country))
        keys += [Patch(label=_("not covered"), **hatched)] * int(unseen.area > 0.005 * shapely.box(*bounds).area)
        _legend(axes, keys, _("Streets"))
        return _data_url(axes, "jpeg")


def land_map(layers: Mapping[str, gpd.GeoDataFrame], height_in: float) -> str:
    """Draw the street land by its kind, over any city blocks, and return a data URL."""
    areas, land = layers["areas"], layers["street_land"]
    bounds = shapely.intersection(shapely.box(*areas.total_bounds), layers["covered"].geometry.iloc[0]).bounds
    canvas = Canvas.over(bounds, crs_of(areas).to_string(), int(_WIDTH_IN * _MAP_SHARE * _PICTURE_DPI) * _OVERSAMPLED)
    canvas.image[:] = 255
    kinds = [(N_("parcels"), layers["city_blocks"], _BLOCKS)] if len(layers["city_blocks"]) else []
    kinds += [(name, land[land["kind"] == kind], colour) for kind, (name, colour) in LAND_KINDS.items()]
    keys: list[Artist] = []
    for name, polygons, colour in kinds:
        if len(polygons):
            canvas.fill(polygons.geometry, colour, 1)
            keys.append(Patch(color=tuple(np.divide(colour, 255)), label=_(name)))
    with _page(bounds, crs_of(areas), height_in) as axes:
        _lay_under(axes, canvas)
        outside = shapely.box(*canvas.grid.bounds()) - areas.make_valid().union_all()
        _fill(axes, np.array([outside]), facecolor="white", alpha=0.75, linewidth=0)
        _fill(axes, areas.geometry.to_numpy(), facecolor="none", edgecolor=_INK, linewidth=0.7, linestyle="--")
        _legend(axes, keys, _("Street land"))
        return _data_url(axes, "jpeg")


def space_map(layers: Mapping[str, gpd.GeoDataFrame], height_in: float) -> str:
    """Draw the open spaces and the ground that they serve, under the streets, and return a data URL."""
    areas = layers["areas"]
    extent = areas.make_valid().union_all() & layers["covered"].geometry.iloc[0]
    kinds = {"open_space_served": (_("within a walk of 400 m"), _SERVED), "open_space": (_("open space"), _OPEN_SPACE)}
    with _page(extent.bounds, crs_of(areas), height_in) as axes:
        for name, (_title, colour) in kinds.items():
            _fill(axes, layers[name].geometry.to_numpy(), color=colour, linewidth=0.2)
        _stroke(axes, layers["streets"].geometry.to_numpy(), color="#7d8884", linewidth=0.15, zorder=1)
        _fill(
            axes, np.array([extent.envelope.buffer(extent.length) - extent]), facecolor="white", linewidth=0, zorder=1.5
        )
        _fill(axes, areas.geometry.to_numpy(), facecolor="none", edgecolor=_INK, linewidth=0.5, zorder=2)
        _legend(axes, [Patch(color=colour, label=title) for title, colour in kinds.values()], _("Open public space"))
        return _data_url(axes, "jpeg")


def plot_map(layers: Mapping[str, gpd.GeoDataFrame], plots: gpd.GeoDataFrame, height_in: float) -> str:
    """Draw an audit's plots, each with its `number` and its `state`, over the streets, and return a data URL."""
    areas = layers["areas"]
    extent = areas.make_valid().union_all() & layers["covered"].geometry.iloc[0]
    left, bottom, right, top = bounds = extent.bounds
    side_m = max(right - left, top - bottom)
    with _page(bounds, crs_of(areas), height_in) as axes:
        streets = clip_lines(layers["streets"].geometry.to_numpy(), extent)
        _stroke(axes, streets, color="#9aa5a1", linewidth=float(np.clip(1500 / side_m, 0.15, 0.6)))
        _fill(axes, areas.geometry.to_numpy(), facecolor="none", edgecolor=_INK, linewidth=0.7, linestyle="--")
        keys: list[Artist] = []
        for state, style in _PLOT_STYLES.items():
            shown: dict[str, Any] = style | {"alpha": 0.8, "linewidth": 0.6}
            if len(own := plots[plots["state"] == state]):
                _fill(axes, own.geometry.to_numpy(), zorder=3, **shown)
                keys.append(Patch(label=f"{_(state)} ({len(own)})", **shown))
        if len(plots) <= _MOST_NUMBERED_PLOTS and math.sqrt(plots.area.max()) > _SMALLEST_NUMBERED * side_m:
            for plot_number, point in zip(plots["number"], plots.representative_point(), strict=True):
                axes.text(
                    point.centroid.x, point.centroid.y, str(plot_number), ha="center", va="center", fontsize=6, zorder=4
                )
        _legend(axes, keys, _("Plots"))
        return _data_url(axes, "jpeg")


def _outline_extent(axes: Axes, layers: Mapping[str, gpd.GeoDataFrame], bounds: Bounds) -> list[Artist]:
    """Outline the urban extent, if there is one, as far as it lies in some bounds. Return its key."""
    if layers["urban_extent"].empty:
        return []
    rings = shapely.get_rings(shapely.get_parts(layers["urban_extent"].geometry.to_numpy()))
    _stroke(axes, clip_lines(rings, shapely.box(*bounds).buffer(1)), color=_EXTENT, linewidth=1.4, zorder=0.9)
    return [Line2D([], [], color=_EXTENT, linewidth=1.4, label=_("urban extent"))]


def _lay_under(axes: Axes, canvas: Canvas, opacity: float = 1) -> None:
    """Lay a picture under all else. It is shrunk to the printed size here, which matplotlib does slowly."""
    left, bottom, right, top = canvas.grid.bounds()
    width_in = _WIDTH_IN * _MAP_SHARE * (right - left) / np.ptp(axes.get_xlim())
    scale = width_in * _PICTURE_DPI / canvas.grid.width
    size = [max(round(side * scale), 1) for side in (canvas.grid.width, canvas.grid.height)]
    printed = cv2.resize(canvas.image, size, interpolation=cv2.INTER_AREA)
    on_white = cv2.convertScaleAbs(printed, alpha=opacity, beta=255 * (1 - opacity))
    axes.imshow(on_white, extent=(left, right, bottom, top), interpolation="nearest", interpolation_stage="rgba")


def _stroke(axes: Axes, lines: Array, **style: Any) -> None:
    xy, owner = shapely.get_coordinates(lines, return_index=True)
    broken = np.insert(xy, np.flatnonzero(np.diff(owner)) + 1, np.nan, axis=0)  # one line draws far quicker
    axes.add_line(Line2D(*broken.T, **style))


@contextmanager
def _page(bounds: Bounds, crs: CRS, most_height_in: float) -> Iterator[Axes]:
    """Yield axes that show some bounds in metres, above a scale bar. North is up, where it is known."""
    left, bottom, right, top = bounds
    width_m, height_m = right - left, top - bottom
    m_per_in = max(width_m / (_WIDTH_IN * _MAP_SHARE - 0.1), height_m / (most_height_in - 0.5))
    height_in = max(height_m / m_per_in + 0.5, 2.2)
    with _ONE_AT_A_TIME, mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        axes = Figure(figsize=(_WIDTH_IN, height_in)).add_axes((0, 0, _MAP_SHARE, 1))
        axes.set_axis_off()
        shown_m = m_per_in * _WIDTH_IN * _MAP_SHARE
        x0, y0 = (left + right - shown_m) / 2, bottom - 0.45 * m_per_in
        axes.set(xlim=(x0, x0 + shown_m), ylim=(y0, y0 + height_in * m_per_in), autoscale_on=False)
        bar_m = _round_length(shown_m / 4)
        axes.plot([left, left + bar_m], [y0 + 0.22 * m_per_in] * 2, color=_INK, linewidth=1.5, marker="|")
        distance = f"{bar_m / 1000:g} km" if bar_m >= 1000 else f"{bar_m:g} m"
        caption = distance if crs.equals(PLAIN_CRS) else _("{distance}; north is up", distance=distance)
        axes.text(left + bar_m + 0.08 * m_per_in, y0 + 0.22 * m_per_in, caption, va="center")
        yield axes


def _round_length(most_m: float) -> float:
    """Return the longest of 1, 2 or 5 times a power of ten that is within a length."""
    power = 10.0 ** math.floor(math.log10(most_m))
    return max(step * power for step in (1, 2, 5) if step * power <= most_m)


def _fill(axes: Axes, shapes: Array, **style: Any) -> None:
    left, right = axes.get_xlim()
    patches = []
    for shape in shapely.orient_polygons(shapely.simplify(shapes, (right - left) / _FINEST_DETAIL)):
        rings = shapely.get_rings(shapely.get_parts(shape))
        outlines = [Outline(shapely.get_coordinates(ring), closed=True) for ring in rings]
        patches.append(PathPatch(Outline.make_compound_path(*outlines)))
    if patches:
        axes.add_collection(PatchCollection(patches, **style))


def _write_labels(axes: Axes, areas: gpd.GeoDataFrame) -> None:
    for text, shape in zip(areas["label"], areas.geometry, strict=True):
        if text and not shape.is_empty:
            x, y = shapely.maximum_inscribed_circle(cast(shapely.MultiPolygon, shape)).coords[0]
            printable = "".join(filter(str.isprintable, text))[:_LONGEST_LABEL]
            axes.text(x, y, textwrap.fill(printable, 14), ha="center", va="center", fontsize=7, bbox=_CARD)


def _write_names(axes: Axes, towns: gpd.GeoDataFrame) -> None:
    """Write each label beside its town, unless an earlier one is in the way."""
    step_m, taken = np.ptp(axes.get_xlim()) / _LINES_A_MAP, shapely.Polygon()
    for text, (x, y) in zip(towns["label"], shapely.get_coordinates(towns.centroid), strict=False):
        printable = "".join(filter(str.isprintable, text))[:_LEGEND_LETTERS]
        room = shapely.box(x + step_m, y - step_m / 2, x + step_m * (1 + 0.6 * len(printable)), y + step_m / 2)
        if printable and not room.intersects(taken):
            axes.text(x + step_m, y, printable, va="center", fontsize=7, bbox=_CARD)
            taken |= room


def _legend(axes: Axes, keys: Sequence[Artist], title: str) -> None:
    for key in keys:
        key.set_label(textwrap.fill(str(key.get_label()), _LEGEND_LETTERS))
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "alignment": "left"}
    axes.legend(handles=keys, title=textwrap.fill(title, _LEGEND_LETTERS), frameon=False, **place)


def _data_url(axes: Axes, kind: str) -> str:
    content, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)  # noqa: S101
    figure.savefig(content, format=kind, dpi=_PICTURE_DPI, metadata={"Date": None} if kind == "svg" else None)
    media_type = "image/svg+xml" if kind == "svg" else f"image/{kind}"
    return f"data:{media_type};base64,{base64.b64encode(content.getvalue()).decode()}"
