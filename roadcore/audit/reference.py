"""Plots that go to a GIS, and lines drawn elsewhere that fill plots in."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from roadcore.audit.audits import Audit, Withdrawal, extend_audit
from roadcore.audit.checks import KNOWN_WIDTHS, TEXT_COLUMNS, check_of, recorded_streets, with_checked_widths
from roadcore.audit.plots import AROUND_M, Plot, counting_rules, drawn_plots, plot_name
from roadcore.errors import InputError
from roadcore.geo import PLAIN_CRS, WGS84, crs_of, project
from roadcore.graph.noding import node_ways
from roadcore.graph.overlap import lines_near
from roadcore.indicators.amounts import total_within
from roadcore.indicators.trust.topology import unjoined
from roadcore.notes import WARNING, collecting, repeat, understood, warn
from roadcore.review.current import current_network
from roadcore.review.history import signed
from roadcore.settings import Columns, Width
from roadcore.sources.formats.companions import content_hash
from roadcore.sources.formats.files import existing, file_name, split_layer
from roadcore.sources.maps.read import read_map
from roadcore.sources.maps.ways import Way, is_street, ways_frame
from roadcore.sources.vectors import LINES, read_vectors
from roadcore.store.files import replacing
from roadcore.store.layers import layers_in, read_layer, write_layers
from roadcore.store.records import Signed
from roadcore.store.runs import Run
from roadcore.text import counted, listed
from roadcore.width.estimates import WIDTH_COLUMNS
from roadcore.width.fallback import parse_width
from roadcore.width.measure import with_widths
from roadcore.width.right_of_way import PLAUSIBLE_M

_PLOTS, _STREETS = "plots", "plot_streets"
_WIDTH_TAGS = ("width_m", "width")
_NUMBERS = ["width_m", "right_of_way_m"]
_SAME_STREET_M = 6.0
_BUSY_M = 300.0
"""A plot with this much street counted, on which a file has none at all, may simply not have been drawn."""
_MOST_BARE = 0.2


def export_plots(run: Run, out: Path) -> int:
    """Write the plots that are still to be checked, and the streets on them, as a GeoPackage. Count the plots."""
    if out.suffix.lower() != ".gpkg":
        raise InputError(f"{out} must end in .gpkg, as it holds two layers.")
    if out.exists():
        raise InputError(f"{out} exists, and may hold your work. Give another name, or remove it.")
    plots = drawn_plots(run)
    plots = [plot for plot in plots if not plot.has_sound_check] or plots
    crs, streets = run.manifest["crs"], current_network(run).lines
    table = {"plot": [plot.number for plot in plots], "plot_id": [plot_name(plot.place) for plot in plots]}
    shapes = gpd.GeoDataFrame(table, geometry=[plot.shape for plot in plots], crs=crs)
    layers = {_PLOTS: shapes.assign(checked=False, widths_checked=False), _STREETS: _exported_streets(streets, plots)}
    with replacing(out) as scratch:
        write_layers(scratch, layers, "; ".join(run.manifest["licences"]))
    return len(plots)


def _exported_streets(network: gpd.GeoDataFrame, plots: Sequence[Plot]) -> gpd.GeoDataFrame:
    near = network.iloc[lines_near(network.geometry.to_numpy(), np.array([plot.shape for plot in plots]), AROUND_M)]
    types = dict.fromkeys(TEXT_COLUMNS, "str") | dict.fromkeys(_NUMBERS, float)
    return near.reindex(columns=[*types, "geometry"]).astype(types)


def fill_plots(run: Run, source: str | Path, columns: Columns | None = None, by: Signed | None = None) -> int:
    """Record a file's lines as the true streets of the plots that it is for, and count those plots.

    Args:
        run: A run whose audit has plots.
        source: An exported file of plots, which is for those that it ticks, or any other file of streets.
        columns: The user's settings for reading files, such as the CRS and the encoding.
        by: Who did it and why. By default, the user who is logged in.
    """
    plots, name, columns = drawn_plots(run), file_name(source), columns or Columns()
    path, network = existing(split_layer(source)[0]), current_network(run).lines
    is_ours = path.suffix.lower() == ".gpkg" and layers_in(path) >= {_PLOTS, _STREETS}
    if crs_of(network).equals(PLAIN_CRS) and not columns.crs:
        columns = columns.model_copy(update={"crs": PLAIN_CRS})
    streets = _with_all_widths(
        _read_streets(run, path if is_ours else source, plots, columns, is_ours=is_ours), network
    )
    ticks = _ticks(path, plots) if is_ours else _Ticks([], _drawn_on(streets, network, plots, name), [])
    if not ticks.checked and _is_untouched(path, network, ticks.listed):
        raise InputError(
            f"{name} is just as it was exported, and ticks no plot. Correct its streets, and tick `checked` in its "
            "layer plots for each plot that you have finished."
        )
    if not ticks.checked:
        warn(f"{name} ticks no plot. Its plots give estimates, but bear nothing out until they are ticked as checked.")
    if not is_ours and _is_the_map(run, path):
        warn(f"{name} is the very map that the run counted, so it cannot show an error in it. Give another source.")
    chosen = ticks.checked or ticks.listed
    _warn_of_near_misses(streets, chosen, name)

    signature, vouched = by or signed(), with_checked_widths(streets)
    checks = [
        check_of(run, plot, vouched if plot in ticks.with_widths else streets, signature, name) for plot in chosen
    ]
    checks = [check.model_copy(update={"is_unticked": not ticks.checked}) for check in checks]
    for check in checks:  # what cannot be read back must never be stored
        recorded_streets(check, run.manifest["crs"])

    def additions(audit: Audit) -> Audit:
        places = {plot.place for plot in ticks.listed}
        unticked = [n for n, own in audit.standing().items() if own.is_unticked and (own.column, own.row) in places]
        return Audit(
            checks=tuple(checks), withdrawals=tuple(Withdrawal(of=n, **signature.model_dump()) for n in unticked)
        )

    extend_audit(run.out, additions)
    return len(checks)


def _is_the_map(run: Run, path: Path) -> bool:
    hashes = [item["sha256"] for item in run.manifest["inputs"] if item["role"] == "osm"]
    return run.manifest["kind"] == "indicators" and content_hash(path) in hashes


def _read_streets(
    run: Run, source: str | Path, plots: Sequence[Plot], columns: Columns, *, is_ours: bool
) -> gpd.GeoDataFrame:
    """Read lines as a run would read a map, and cut them at their junctions."""
    crs = run.manifest["crs"]
    around = shapely.box(*shapely.total_bounds([plot.shape for plot in plots])).buffer(2 * AROUND_M)
    with collecting() as notes:
        if is_ours:
            ways = _own_ways(Path(source), columns)
        else:
            ways = read_map(source, project(around, crs, WGS84).bounds, columns).ways
        street = is_street(ways, counting_rules(run))
        streets = node_ways(ways[street].to_crs(crs))
    repeat(note if note.topic == WARNING else note._replace(topic="reference") for note in notes)
    if others := sorted(set(ways.loc[~street, "highway"].dropna())):
        understood("reference", f"Lines of these classes are not counted as streets: {listed(others, 12)}.")
    return streets


def _own_ways(path: Path, columns: Columns) -> gpd.GeoDataFrame:
    """Read the lines of a file that `export_plots` wrote. One that was added with no class is a street."""
    frame = read_vectors(path, LINES, role="reference", columns=columns, layer=_STREETS).explode().to_crs(WGS84)
    rows = json.loads(pd.DataFrame(frame).assign(geometry=None).to_json(orient="records"))  # it may have no attribute
    tags = [
        {"highway": "road"} | {key: str(cell) for key, cell in row.items() if cell not in (None, "")} for row in rows
    ]
    lines = (shapely.get_coordinates(line) for line in frame.geometry)
    return ways_frame(Way(None, None, own, [], points) for own, points in zip(tags, lines, strict=True))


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


class _Ticks(NamedTuple):
    """The plots that a file from `export_plots` has, those that it ticks as checked, and those with checked widths."""

    listed: list[Plot]
    checked: list[Plot]
    with_widths: list[Plot]


def _ticks(path: Path, plots: Sequence[Plot]) -> _Ticks:
    table = read_layer(path, _PLOTS).reindex(columns=["plot_id", "checked", "widths_checked"])
    is_checked, has_widths = (table[name].astype(float).fillna(0) > 0 for name in ("checked", "widths_checked"))
    ids = (set(table["plot_id"][rows]) for rows in (slice(None), is_checked | has_widths, has_widths))
    ticks = _Ticks(*([plot for plot in plots if plot_name(plot.place) in own] for own in ids))
    if not ticks.listed:
        raise InputError(f"The plots in {path.name} are not this audit's. Give the file that it exported.")
    return ticks


def _is_untouched(path: Path, network: gpd.GeoDataFrame, plots: Sequence[Plot]) -> bool:
    """Tell whether a file's streets are still just as they would be exported."""
    given, exported = read_layer(path, _STREETS).to_crs(crs_of(network)), _exported_streets(network, plots)
    if len(given) != len(exported):
        return False

    def in_order(lines: gpd.GeoDataFrame) -> pd.DataFrame:
        facts = lines.reindex(columns=["highway", *_NUMBERS]).astype(
            {"highway": "str"} | dict.fromkeys(_NUMBERS, float)
        )
        facts = facts.join(lines.bounds).assign(length_m=lines.length).round(1)
        return facts.sort_values(list(facts.columns[::-1]), ignore_index=True)

    return bool(in_order(given).equals(in_order(exported)))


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
