"""Plots that go to a GIS, and lines drawn elsewhere that fill plots in.

A plot is checked only by an act on that plot: a tick, an edit of its streets as they were exported, or the lines of a
source that is not the counted one.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.amounts import total_within
from roadcore.arrays import Array, Mask, optional
from roadcore.audit.audits import Audit, extend_audit
from roadcore.audit.checks import (
    KNOWN_WIDTHS,
    TEXT_COLUMNS,
    check_of,
    recorded_streets,
    streets_to_check,
    with_checked_widths,
)
from roadcore.audit.plots import AROUND_M, Plot, drawn_plots, extent_of, plot_name
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, WGS84, crs_of, project
from roadcore.graph.matching import lines_near, share_near
from roadcore.graph.noding import node_ways
from roadcore.graph.polylines import stations
from roadcore.indicators.trust.marks import unjoined
from roadcore.notes import WARNING, collecting, repeat, understood, warn
from roadcore.review.current import stored_layer
from roadcore.review.history import read_history, signed
from roadcore.settings import LANES, Columns, Width
from roadcore.sources.formats.files import existing, file_name, split_layer
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import Way, is_lane, is_street, ways_frame
from roadcore.sources.vectors import LINES, read_vectors
from roadcore.sources.widths import PLAUSIBLE_M
from roadcore.store.files import replacing
from roadcore.store.layers import layers_in, read_layer, write_layers
from roadcore.store.records import Signed
from roadcore.store.runs import Run, list_runs
from roadcore.text import bare, counted, listed
from roadcore.width.estimates import WIDTH_COLUMNS, parse_width
from roadcore.width.stage import with_widths

_TICKED = ("true", "t", "yes", "y", "x", "ok", "si", "sim", "oui", "verdadero", "verdadeiro", "vrai")
_UNTICKED = ("", "false", "f", "no", "n", "nao", "non", "falso", "faux", "null")
_PLOTS, _STREETS = "plots", "plot_streets"
_EXPORT_ID, _PLOT_IDS = "export_id", "plot_ids"
"""Columns that name the run, the entry of its history and a line's plots, by which an export can be made again."""
_WIDTH_TAGS = ("width_m", "width")
_NUMBERS = ["width_m", "right_of_way_m"]
_SAME_STREET_M = 6.0
_BUSY_M = 300.0
"""A plot with this much street counted, on which a file has none at all, may simply not have been drawn."""
_MOST_BARE = 0.2
_STEP_M, _UNMOVED_M, _SAME_WIDTH_M = 2.0, 0.2, 0.05
_SAMPLED_LINES = 2000
_LEAST_OWN = 0.03
"""A file is the counted network if less than this share of the lines is its own, on the plots and elsewhere."""


def export_plots(run: Run, out: Path) -> int:
    """Write the plots that are still to be checked, and the streets on them, as a GeoPackage. Count the plots."""
    if out.suffix.lower() != ".gpkg":
        raise InputError(f"{out} must end in .gpkg, as it holds two layers.")
    if out.exists():
        raise InputError(f"{out} exists, and may hold your work. Give another name, or remove it.")
    plots = drawn_plots(run)
    plots = [plot for plot in plots if not plot.has_sound_check] or plots
    crs, entries = run.manifest["crs"], read_history(run.out).last
    streets = _exported_streets(streets_to_check(run, entries), plots).assign(**{_EXPORT_ID: f"{run.id}@{entries}"})
    table = {"plot": [plot.number for plot in plots], "plot_id": [plot_name(plot.place) for plot in plots]}
    shapes = gpd.GeoDataFrame(table, geometry=[plot.shape for plot in plots], crs=crs)
    layers = {_PLOTS: shapes.assign(checked=False, widths_checked=False), _STREETS: streets}
    with replacing(out) as scratch:
        write_layers(scratch, layers, "; ".join(run.manifest["licences"]))
    return len(plots)


def _exported_streets(network: gpd.GeoDataFrame, plots: Sequence[Plot]) -> gpd.GeoDataFrame:
    near = network.iloc[lines_near(network.geometry.to_numpy(), np.array([plot.shape for plot in plots]), AROUND_M)]
    types = dict.fromkeys(TEXT_COLUMNS, "str") | dict.fromkeys(_NUMBERS, float)
    line, plot = shapely.STRtree([plot.shape for plot in plots]).query(near.geometry, "dwithin", AROUND_M)
    names = pd.Series([plot_name(plots[number].place) for number in plot], dtype="str").groupby(line).agg(" ".join)
    return near.reindex(columns=[*types, "geometry"]).astype(types).assign(**{_PLOT_IDS: names.array})


def fill_plots(run: Run, source: str | Path, columns: Columns | None = None, by: Signed | None = None) -> int:
    """Record a file's lines as the true streets of the plots that it is for, and count those plots.

    Args:
        run: A run whose audit has plots.
        source: An exported file of plots or its layer of streets, or any other file of streets.
        columns: The user's settings for reading files, such as the CRS and the encoding.
        by: Who did it and why. By default, the user who is logged in.
    """
    plots, name, columns, crs = drawn_plots(run), file_name(source), columns or Columns(), run.manifest["crs"]
    path, network = existing(split_layer(source)[0]), streets_to_check(run)
    if crs_of(network).equals(PLAIN_CRS) and not columns.crs:
        columns = columns.model_copy(update={"crs": PLAIN_CRS})
    has_plots = path.suffix.lower() == ".gpkg" and layers_in(path) >= {_PLOTS, _STREETS}
    ways = _read_ways(run, source, plots, columns).to_crs(crs)
    is_counted = is_street(ways, run.rules) | (is_lane(ways) & run.rules.access_lanes & _are_access(ways, network))
    if others := sorted(set(ways.loc[~is_counted, "highway"].dropna())):
        understood("reference", f"Lines of these classes are not counted as streets: {listed(others, 12)}.")

    export_id = _export_id(ways)
    exported = _as_exported(run, export_id) if export_id else None
    streets = _with_all_widths(node_ways(ways[is_counted]), network if exported is None else exported)
    with_widths: list[Plot] = []
    if has_plots or export_id:
        in_file, ticked, with_widths = _ticks(path, plots) if has_plots else (_named_in(ways, plots, network), [], [])
        chosen = _worked_on(in_file, ticked, ways, exported, name)
    else:
        chosen = _not_copied(run, streets, _drawn_on(streets, network, plots, name), plots, name)
    _warn_of_near_misses(streets, chosen, name)

    signature, vouched = by or signed(), with_checked_widths(streets)
    checks = tuple(check_of(run, plot, vouched if plot in with_widths else streets, signature, name) for plot in chosen)
    for check in checks:  # what cannot be read back must never be stored
        recorded_streets(check, crs)
    extend_audit(run.out, lambda _audit: Audit(checks=checks))
    return len(checks)


def _read_ways(run: Run, source: str | Path, plots: Sequence[Plot], columns: Columns) -> gpd.GeoDataFrame:
    """Read lines as a run would read a map. In a file from `export_plots`, one with no class is a street."""
    file, layer = split_layer(source)
    around = shapely.box(*shapely.total_bounds([plot.shape for plot in plots])).buffer(2 * AROUND_M)
    with collecting() as notes:
        if not layer and Path(file).suffix.lower() == ".gpkg" and _STREETS in layers_in(Path(file)):
            ways = _own_ways(f"{file}#{_STREETS}", columns)
        else:
            ways = read_map(source, project(around, run.manifest["crs"], WGS84).bounds, columns).ways
            ways = _own_ways(source, columns) if _export_id(ways) else ways
    repeat(note if note.topic == WARNING else note._replace(topic="reference") for note in dict.fromkeys(notes))
    return ways


def _own_ways(source: str | Path, columns: Columns) -> gpd.GeoDataFrame:
    frame = read_vectors(source, LINES, role="reference", columns=columns).explode().to_crs(WGS84)
    frame = frame.rename(columns={name[:10]: name for name in (*TEXT_COLUMNS, *_NUMBERS)})  # as a shapefile has them
    rows = json.loads(pd.DataFrame(frame).assign(geometry=None).to_json(orient="records"))  # it may have no attribute
    tags = [
        {"highway": "road"} | {key: str(cell) for key, cell in row.items() if cell not in (None, "")} for row in rows
    ]
    lines = (shapely.get_coordinates(line) for line in frame.geometry)
    return ways_frame(Way(None, None, own, [], points) for own, points in zip(tags, lines, strict=True))


def _export_id(ways: gpd.GeoDataFrame) -> str | None:
    found = (str(json.loads(tags).get(_EXPORT_ID)) for tags in ways["tags"] if _EXPORT_ID in tags)
    return next((own for own in found if re.fullmatch(r"[\w-]+@\d+", own)), None)


def _as_exported(run: Run, export_id: str) -> gpd.GeoDataFrame | None:
    """Return the streets from which a file was exported, if their run is still kept."""
    run_id, _, entries = export_id.partition("@")
    then = next((own for own in (run, *list_runs(run.out)) if own.id == run_id), None)
    return None if then is None else streets_to_check(then, int(entries)).to_crs(run.manifest["crs"])


def _named_in(ways: gpd.GeoDataFrame, plots: Sequence[Plot], network: gpd.GeoDataFrame) -> list[Plot]:
    """Return the plots that an exported layer is for. One that is far from any street has no line to say so."""
    named = {name for tags in ways["tags"] for name in json.loads(tags).get(_PLOT_IDS, "").split()}
    return [plot for plot in plots if plot_name(plot.place) in named or not network.dwithin(plot.shape, AROUND_M).any()]


def _ticks(path: Path, plots: Sequence[Plot]) -> tuple[list[Plot], list[Plot], list[Plot]]:
    """Return the plots that a file from `export_plots` has, those that it ticks, and those with checked widths."""
    table = read_layer(path, _PLOTS).reindex(columns=["plot_id", "checked", "widths_checked"])
    is_checked, has_widths = (_is_ticked(table[name]) for name in ("checked", "widths_checked"))
    ids = (set(table["plot_id"][rows]) for rows in (slice(None), is_checked | has_widths, has_widths))
    in_file, ticked, with_widths = ([plot for plot in plots if plot_name(plot.place) in own] for own in ids)
    if not in_file:
        raise InputError(f"The plots in {path.name} are not this audit's. Give the file that it exported.")
    return in_file, ticked, with_widths


def _is_ticked(cells: pd.Series) -> pd.Series:
    """Read ticks as a GIS may have saved them again: as booleans, numbers or words."""
    words = cells.astype("str").fillna("").map(bare)
    is_ticked = words.isin(_TICKED) | (pd.to_numeric(cells, errors="coerce").astype(float).fillna(0) != 0)
    if len(odd := cells[~is_ticked & ~words.isin(_UNTICKED) & pd.to_numeric(cells, errors="coerce").isna()]):
        raise InputError(f"The column {cells.name} of the layer plots has {odd.iloc[0]!r}. Write true or false.")
    return is_ticked


def _as_stated(ways: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return ways with the widths and the rights of way that their file gives, if it gives any."""
    given = pd.DataFrame([json.loads(tags) for tags in ways["tags"]], ways.index).filter(_NUMBERS)
    return gpd.GeoDataFrame(given.apply(pd.to_numeric, errors="coerce").astype(float), geometry=ways.geometry)


def _worked_on(
    plots: Sequence[Plot], ticked: Sequence[Plot], ways: gpd.GeoDataFrame, exported: gpd.GeoDataFrame | None, name: str
) -> list[Plot]:
    """Return the plots of an export that are ticked or, if it is known how it was `exported`, edited since."""
    is_edited = np.zeros(len(plots), bool)
    if exported is not None:
        lines = _as_stated(ways).assign(highway=ways["highway"])
        lines = lines.drop(columns="highway") if (lines["highway"] == "road").all() else lines  # the column is gone
        before = exported.fillna({"highway": "road"})
        is_edited = _differing_m(lines, before, np.array([plot.shape for plot in plots])) > 0
    chosen = [plot for plot, edited in zip(plots, is_edited, strict=True) if edited or plot in ticked]
    lacks = "neither a tick nor an edit" if exported is not None else "no tick"
    advice = "Tick `checked` in the layer plots for each plot that you have finished, and give the whole file."
    if not chosen:
        raise InputError(f"{name} has {lacks} on any plot, so nothing was stored. {advice}")
    if left := [plot.number for plot in plots if plot not in chosen and not plot.has_sound_check]:
        warn(f"{name} has {lacks} on {counted(len(left), 'plot')} ({listed(left)}), which stay as they were. {advice}")
    return chosen


def _are_access(ways: gpd.GeoDataFrame, network: gpd.GeoDataFrame) -> Mask:
    """Mark the lines that lie on lanes which the run counts."""
    lanes = network.geometry.to_numpy()[optional(network, "highway").isin(LANES)]
    return np.asarray(share_near(ways.geometry.to_numpy(), lanes, 5.0) > 0.5)


def _not_copied(
    run: Run, streets: gpd.GeoDataFrame, wanted: list[Plot], plots: Sequence[Plot], name: str
) -> list[Plot]:
    """Return the plots that are wanted or, if the file is the counted network over again, those where it differs.

    A width or a right of way that neither the run nor its map has is a difference too.
    """
    ways, lines = run.ways(), _as_stated(streets)
    mapped = _as_stated(ways[is_street(ways, run.rules)])
    own = [streets_to_check(run), *(stored_layer(run, layer) for layer in ("streets", "uncorrected", "detected"))]
    own += [mapped, run.offsets.onto_map(mapped)]
    own = [network.reindex(columns=lines.columns) for network in own]
    shapes = np.array([plot.shape for plot in plots])
    nearest = min(own, key=lambda network: _differing_m(lines, network, shapes).sum())
    differing_m, drawn_m = _differing_m(lines, nearest, shapes), total_within(lines.geometry.to_numpy(), shapes)
    if differing_m.sum() >= _LEAST_OWN * drawn_m.sum():
        return wanted
    # The plots may have missed the errors that the file shows elsewhere.
    sample, extent = lines.iloc[:: len(lines) // _SAMPLED_LINES + 1], np.array([extent_of(run)])
    if _lacking_m(sample, nearest, extent)[0] >= _LEAST_OWN * total_within(sample.geometry.to_numpy(), extent)[0]:
        return wanted
    chosen = [plot for plot, metres in zip(plots, differing_m, strict=True) if metres and plot in wanted]
    advice = "Give another source, or tick the plots that you have checked in a file from --export."
    if not chosen:
        raise InputError(f"{name} has the very streets that the run counted, so it cannot show an error. {advice}")
    if len(chosen) < len(wanted):
        warn(
            f"{name} has the very streets that the run counted, except on {counted(len(chosen), 'plot')} "
            f"({listed([plot.number for plot in chosen])}). The others stay as they were. {advice}"
        )
    return chosen


def _differing_m(one: gpd.GeoDataFrame, other: gpd.GeoDataFrame, shapes: Array) -> Array:
    return np.asarray(_lacking_m(one, other, shapes) + _lacking_m(other, one, shapes))


def _lacking_m(lines: gpd.GeoDataFrame, others: gpd.GeoDataFrame, shapes: Array) -> Array:
    """Return for each shape the metres of some lines along which no other runs that agrees in every column."""
    lines = lines.iloc[lines_near(lines.geometry.to_numpy(), shapes, 0)]
    along = stations(lines.geometry.to_numpy(), _STEP_M)
    points = np.asarray(shapely.points(along.xy))
    station, other = others.sindex.query(points, "dwithin", distance=_UNMOVED_M)
    agrees = np.ones(len(station), bool)
    for column in lines.columns.intersection(others.columns).drop("geometry"):
        own, theirs = lines[column].to_numpy()[along.line[station]], others[column].to_numpy()[other]
        agrees &= np.isclose(own, theirs, atol=_SAME_WIDTH_M, equal_nan=True) if column in _NUMBERS else own == theirs
    lacking = np.setdiff1d(np.arange(len(points)), station[agrees])
    found, plot = shapely.STRtree(shapes).query(points[lacking], "intersects")
    return np.bincount(plot, along.span[lacking[found]], len(shapes))


def _with_all_widths(streets: gpd.GeoDataFrame, network: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Give each line the width that the file gives it, or else that of the run's street there, or else its class's."""
    tags = [json.loads(text) for text in streets["tags"]]
    given_m = np.array(
        [parse_width(next((own[key] for key in _WIDTH_TAGS if key in own), None)) for own in tags], float
    )
    streets = with_widths(streets, Width()).assign(right_of_way_m=np.nan)
    middles = shapely.line_interpolate_point(streets.geometry.to_numpy(), 0.5, normalized=True)
    line, twin = shapely.STRtree(network.geometry.to_numpy()).query_nearest(middles, _SAME_STREET_M, all_matches=False)
    taken = network.reindex(columns=[*WIDTH_COLUMNS, "width_source", "right_of_way_m"]).iloc[twin]
    for column in taken:
        streets.loc[streets.index[line], column] = taken[column].to_numpy()
    # A width that came from the run, and went to the GIS and back untouched, has not been checked.
    is_from_run = np.array([own.get("width_source", "reviewer") not in KNOWN_WIDTHS for own in tags], bool)
    is_given = np.isfinite(given_m) & ~(is_from_run & np.isclose(given_m, streets["width_m"], atol=0.02))
    streets.loc[is_given, WIDTH_COLUMNS] = np.repeat(given_m[is_given, None], len(WIDTH_COLUMNS), axis=1)
    streets.loc[is_given, "width_source"] = "reviewer"
    right_of_way_m = pd.to_numeric(
        pd.Series([own.get("right_of_way_m") for own in tags], streets.index, object), errors="coerce"
    )
    if len(odd := right_of_way_m[(right_of_way_m > 0) & ~right_of_way_m.between(*PLAUSIBLE_M)]):
        raise InputError(f"A street has a right of way of {odd.iloc[0]:g} m. Check the value and its unit.")
    streets["right_of_way_m"] = right_of_way_m.where(right_of_way_m > 0).fillna(streets["right_of_way_m"]).astype(float)
    streets[WIDTH_COLUMNS] = np.fmin(streets[WIDTH_COLUMNS].to_numpy(float), streets[["right_of_way_m"]].to_numpy())
    return streets


def _drawn_on(streets: gpd.GeoDataFrame, network: gpd.GeoDataFrame, plots: Sequence[Plot], name: str) -> list[Plot]:
    """Return the plots that a file of lines is for: those still to be checked or, if there are none, all.

    A plot with no line may have no street, or may not have been drawn. It is left as it was if the run counts plenty
    there, and it either lies well beyond the lines or is one of many such.
    """
    plots = [plot for plot in plots if not plot.has_sound_check] or plots
    shapes = np.array([plot.shape for plot in plots])
    drawn_m, counted_m = (total_within(lines.geometry.to_numpy(), shapes) for lines in (streets, network))
    is_busy = counted_m > _BUSY_M
    is_bare = is_busy & (drawn_m == 0)
    reached = cast(BaseGeometry, shapely.multipoints(shapely.get_coordinates(streets.geometry.to_numpy()))).convex_hull
    is_beyond = ~shapely.dwithin(reached, shapes, np.sqrt(shapely.area(shapes).max()))
    is_left = is_bare & (is_beyond | (is_bare.sum() > max(_MOST_BARE * is_busy.sum(), 1)))
    numbers = np.array([plot.number for plot in plots])
    if is_left.all() or not drawn_m.any():
        raise InputError(f"{name} has no street on any plot that is to be checked. Check its place and its CRS.")
    if is_left.any():
        warn(
            f"{name} has no line on {counted(is_left.sum(), 'plot')} ({listed(numbers[is_left])}), which stay as they "
            "were. If they have no street, say so in the dashboard or in a file from --export."
        )
    if (is_empty := is_bare & ~is_left).any():
        warn(f"{name} has no line on these plots, which are taken to have no street: {listed(numbers[is_empty])}.")
    return [plot for plot, left in zip(plots, is_left, strict=True) if not left]


def _warn_of_near_misses(streets: gpd.GeoDataFrame, plots: Sequence[Plot], name: str) -> None:
    """Point out ends that stop just short of another line, as they do when a GIS's snapping is off."""
    misses = unjoined(streets, None).xy
    if count := int(shapely.intersects_xy(shapely.union_all([plot.shape for plot in plots]), *misses.T).sum()):
        warn(
            f"In {name}, lines nearly meet in {counted(count, 'place')}, and make no intersection there. If they "
            "should, snap them and give the file again."
        )
