"""The areas that indicators are given for, with their population and product if known."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from roadcore.errors import InputError
from roadcore.geo import WGS84
from roadcore.notes import warn
from roadcore.settings import Columns
from roadcore.sources.tables import as_text, parse_numbers, read_table
from roadcore.sources.vectors import POLYGONS, read_vectors, split_layer, valid_polygons
from roadcore.text import find_column, folded

_IDS = ("area_id", "id", "geoid", "geoid20", "geoid10", "code", "osm_id", "ward_no", "poltract")
_NAMES = (
    "name",
    "area_name",
    "nom",
    "nombre",
    "nome",
    "naam",
    "nbhd",
    "neighborhood",
    "neighbourhood",
    "ward_name",
    "ward",
    "district",
    "town",
    "title",
    "area",
    "label",
)
_FIGURES = {
    "population": ("population", "pop", "total_population", "population_total", "inhabitants", "residents"),
    "gdp": ("gdp", "gdp_ppp", "gdp_million_ppp", "city_product"),
}


def read_polygons(source: str | Path, columns: Columns) -> gpd.GeoDataFrame:
    """Read and mend polygons, in degrees."""
    file, layer = split_layer(source)
    frame = read_vectors(file, POLYGONS, layer=layer or columns.layer, crs=columns.crs)
    frame = frame.set_geometry(valid_polygons(frame.geometry)).to_crs(WGS84)
    if not np.isfinite(frame.total_bounds).all():
        raise InputError(f"The coordinates of {source} do not fit its CRS. Correct the CRS in the file.")
    return frame


def name_areas(frame: gpd.GeoDataFrame, columns: Columns, name: str, *, has_table: bool = False) -> gpd.GeoDataFrame:
    """Return `area_id`, `name`, any of `population` and `gdp`, and geometry. Ids are unique; names may repeat."""
    fields = [str(column) for column in frame.columns if column != "geometry" and frame[column].notna().any()]
    id_column = find_column(fields, columns.id, _IDS, name)
    name_column = find_column(fields, columns.name, _NAMES, name)
    if not columns.name and (name_column is None or pd.api.types.is_float_dtype(frame[name_column])):
        name_column = next((field for field in fields if "name" in field.lower()), None)
    ids = as_text(frame[id_column].tolist()) if id_column else []
    if len(set(ids) - {""}) < len(frame):
        if columns.id:
            raise InputError(f"Column {columns.id!r} of {name} has empty or repeated values. Choose a unique one.")
        ids = [str(number + 1) for number in range(len(frame))]
    names = as_text(frame[name_column].tolist()) if name_column else ids
    table: dict[str, object] = {"area_id": ids, "name": [n or f"Area {i}" for n, i in zip(names, ids, strict=True)]}
    for figure, usual in _FIGURES.items():
        wanted = getattr(columns, figure)
        if has_table and wanted and folded(wanted) not in map(folded, fields):
            continue
        if column := find_column(fields, wanted, usual, name):
            table[figure] = np.array(
                parse_numbers(frame[column], name, columns.decimal, whole=figure == "population"), float
            )
    return gpd.GeoDataFrame(table, geometry=frame.geometry.to_numpy(), crs=frame.crs)


def join_table(areas: gpd.GeoDataFrame, source: str | Path, columns: Columns) -> gpd.GeoDataFrame:
    """Add population and product from a CSV file or a workbook, matched by id or else by name."""
    keys = {"area_id": (folded(columns.id or "id"), *_IDS), "name": (folded(columns.name or "name"), *_NAMES)}
    figures = {f: (folded(getattr(columns, f)),) if getattr(columns, f) else usual for f, usual in _FIGURES.items()}

    def found(header: list[str], groups: dict[str, tuple[str, ...]]) -> dict[str, str]:
        return {role: c for role, usual in groups.items() if (c := find_column(header, None, usual, str(source)))}

    table = read_table(source, lambda row: bool(found(row, keys) and found(row, figures)), columns.encoding)
    header = list(table.columns)
    options = [(_keys(areas[role]), _keys(table[c])) for role, c in reversed(found(header, keys).items())]
    ours, theirs = max(options, key=lambda pair: pair[0][~pair[0].duplicated(keep=False)].isin(pair[1]).sum())
    matched = theirs.isin(ours).to_numpy()
    table, theirs = table[matched], theirs[matched]
    if table.empty:
        raise InputError(f"No row of {source} matches an area. Its ids or names must be like: {areas['name'].iloc[0]}.")
    if len(twice := pd.concat([theirs[theirs.duplicated()], ours[ours.duplicated() & ours.isin(theirs)]])):
        raise InputError(
            f"{twice.iloc[0]!r} matches more than one area or row of {source}. Join on a unique id column."
        )
    if len(missing := areas["name"][~ours.isin(theirs)]):
        warn(f"{Path(source).name} has no row for {len(missing)} areas, such as {missing.iloc[0]}.")
    for figure, column in found(header, figures).items():
        numbers = parse_numbers(table[column], str(source), columns.decimal, whole=figure == "population")
        areas = areas.assign(**{figure: ours.map(dict(zip(theirs, numbers, strict=True))).astype(float)})
    return areas


def _keys(column: pd.Series) -> pd.Series:
    """Fold ids and names for matching. Spreadsheets drop leading zeros, so those do not count."""
    return pd.Series([folded(text).lstrip("0") or text for text in as_text(column.tolist())], index=column.index)
