"""Widths for the rows of a user's own layer. Unlike a run's, each is measured or else left empty, with the reason."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.arrays import Array, is_in_the_open
from roadcore.conflation.alignment import map_offsets
from roadcore.errors import InputError
from roadcore.graph.matching import cut_at
from roadcore.graph.noding import cut_at_shared_points
from roadcore.notes import understood
from roadcore.probability import RoadProbability
from roadcore.settings import Width
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import is_path
from roadcore.width.estimates import ASSUMED, WIDTH_COLUMNS
from roadcore.width.stage import measure_widths

SHARE, REASON = "measured_share", "no_width_reason"
COLUMNS = [*WIDTH_COLUMNS, SHARE, REASON]
_IN_TEN_LETTERS = ["width_m", "width_lo_m", "width_hi_m", "meas_share", "no_width"]
_PIECE_M = 120
_NO_TUNNEL = ("", "no", "n", "false", "f", "0", "0.0")
_MOST_GROUPS = 30


def measure_rows(
    layer: gpd.GeoDataFrame, scene: Scene, roads: RoadProbability, settings: Width, *, align: bool = True
) -> tuple[pd.DataFrame, gpd.GeoDataFrame]:
    """Measure each row of any layer, stretch by stretch.

    Returns:
        The `COLUMNS` for each row, and the stretches where the layer has them, in the imagery's CRS. Those are indexed
        by their row's place, and have `width_m` if they were measured.
    """
    pieces = _stretches(layer, roads.crs)
    if not pieces.intersects(roads.covered).any():
        raise InputError("None of the lines lies on the imagery. Check their place and their CRS.")
    lines = pieces.geometry.to_numpy()
    if align:
        offsets = map_offsets(lines[is_in_the_open(pieces) & pieces.intersects(roads.covered)], roads)
        lines, (east_m, north_m) = offsets.onto_imagery(lines), offsets.usual_m
        understood("imagery", f"It shows the lines {east_m:.1f} m east and {north_m:.1f} m north of their place.")
    twins = pd.MultiIndex.from_arrays(
        [shapely.to_wkb(shapely.normalize(lines)), is_in_the_open(pieces) & ~is_path(pieces)]
    )
    _, first, same = np.unique(twins.factorize()[0], return_index=True, return_inverse=True)
    once = pieces.set_geometry(lines, crs=pieces.crs).iloc[first].reset_index(drop=True)
    found = measure_widths(once, scene, roads=roads, **settings.model_dump()).iloc[same].set_axis(pieces.index)

    in_view_m = shapely.length(shapely.intersection(lines, roads.covered))
    is_measured = ~found["width_source"].isin([*ASSUMED, "neighbours"]) & (in_view_m > 0)
    reasons = {
        "under cloud": (in_view_m == 0) & shapely.intersects(roads.cloud, lines),
        "outside the imagery": in_view_m == 0,
        "in a tunnel": ~is_in_the_open(pieces),
        "a path, which has no kerbs": is_path(pieces),
    }
    pieces = pieces[["geometry"]].assign(
        **found[WIDTH_COLUMNS].where(is_measured, axis=0),
        measured_m=in_view_m * is_measured,
        reason=np.select(list(reasons.values()), list(reasons), "no road or kerbs could be seen"),
    )
    return _by_row(pieces).reindex(range(len(layer))).pipe(_with_reasons), pieces


def _stretches(layer: gpd.GeoDataFrame, crs: str) -> gpd.GeoDataFrame:
    """Cut the lines at their junctions, and into even pieces. Only their class, lanes and tunnels are heeded."""
    fields = pd.DataFrame(layer.drop(columns=layer.geometry.name)).rename(columns=lambda name: str(name).lower())
    tags = fields.loc[:, ~fields.columns.duplicated()].reindex(columns=["highway", "lanes", "tunnel"]).astype("str")
    tags["tunnel"] = tags["tunnel"].mask(tags["tunnel"].str.strip().str.lower().isin(_NO_TUNNEL))
    parts = gpd.GeoDataFrame(tags.assign(row=range(len(tags))), geometry=layer.geometry.force_2d().array).explode()
    parts = parts[(parts.geom_type == "LineString") & ~parts.is_empty].to_crs(crs)
    parts = cut_at_shared_points(parts[np.isfinite(parts.length)])
    counts = np.ceil(parts.length.to_numpy() / _PIECE_M).astype(int)
    shapes = [
        piece
        for line, count in zip(parts.geometry.to_numpy(), counts, strict=True)
        for piece in (cut_at(line, line.length * np.arange(1, count) / count) if count > 1 else [line])
    ]
    return parts.iloc[np.repeat(np.arange(len(parts)), counts)].set_geometry(shapes, crs=crs).set_index("row")


def _by_row(pieces: gpd.GeoDataFrame) -> pd.DataFrame:
    measured_m = pieces["measured_m"].groupby(level=0).sum()
    totals = pieces[WIDTH_COLUMNS].mul(pieces["measured_m"], axis=0).groupby(level=0).sum()
    rows = totals.div(measured_m.replace(0, np.nan), axis=0).round(2)
    reason = pieces["reason"].iloc[np.argsort(pieces.length.to_numpy(), kind="stable")].groupby(level=0).last()
    return rows.assign(**{SHARE: (measured_m / pieces.length.groupby(level=0).sum()).clip(upper=1), REASON: reason})


def _with_reasons(rows: pd.DataFrame) -> pd.DataFrame:
    reason = rows[REASON].astype("str").fillna("not a line").where(rows["width_m"].isna())
    return rows.assign(**{SHARE: rows[SHARE].fillna(0).round(3), REASON: reason})


def names_beside(own: Sequence[str], *, is_shapefile: bool) -> list[str]:
    """Name the `COLUMNS` so that they replace none of a layer's own, unless it has them all from an earlier time."""
    names, taken = _IN_TEN_LETTERS if is_shapefile else COLUMNS, {name.lower() for name in own}
    for number in range(len(taken) + 1):
        prefix = f"rc{number if number > 1 else ''}_" * bool(number)
        tried = [
            (prefix + name.replace("width_", "w_"))[:10] if is_shapefile and number else prefix + name for name in names
        ]
        if set(tried) <= set(own) or not set(tried) & taken:
            break
    return tried


def usual_groups(layer: gpd.GeoDataFrame) -> list[str]:
    """List the columns that sort a layer's rows into a few groups."""
    fields = layer.drop(columns=[layer.geometry.name, *COLUMNS], errors="ignore").select_dtypes(exclude="datetime")
    most = min(_MOST_GROUPS, len(layer) / 2)
    return [str(name) for name, cells in fields.items() if 1 < cells.astype("str").nunique(dropna=False) <= most]


def summed_up(pieces: gpd.GeoDataFrame, groups: Array, heading: str) -> pd.DataFrame:
    """Return a row for each group of stretches. Widths and paved area are those of the measured length alone."""
    rows = []
    for name, own in pieces.groupby(groups, sort=True):
        measured = own[own["measured_m"] > 0]
        widths_m, metres = measured["width_m"].to_numpy(), measured["measured_m"].to_numpy()
        spread = (
            np.quantile(widths_m, (0.5, 0, 1), weights=metres, method="inverted_cdf") if len(metres) else [np.nan] * 3
        )
        paved_m2 = widths_m @ metres if len(metres) else np.nan
        rows.append([name, own.length.sum() / 1000, metres.sum() / own.length.sum(), *spread, paved_m2])
    figures = ["km", "Measured share", "Median width, m", "Narrowest, m", "Widest, m", "Paved area as measured, m²"]
    return pd.DataFrame(rows, columns=[heading + " " * (heading in figures), *figures])


def by_area(pieces: gpd.GeoDataFrame, areas: gpd.GeoDataFrame) -> pd.DataFrame:
    """Sum up the stretches in each area, cut at its boundary."""
    shapes = areas.to_crs(str(pieces.crs)).make_valid().to_numpy()
    area, piece = pieces.sindex.query(shapes, "intersects")
    own = pieces.iloc[piece]
    inside = own.set_geometry(shapely.intersection(own.geometry.to_numpy(), shapes[area]), crs=pieces.crs)
    inside["measured_m"] *= inside.length.to_numpy() / own.length.to_numpy()
    has_length = (inside.length > 0).to_numpy()
    table = summed_up(inside[has_length], area[has_length], "Area")
    return table.assign(Area=areas["name"].to_numpy()[table["Area"].to_numpy(int)])
