"""Judges the street land: each street's width of it, and the polygons beside the parcels."""

import numpy as np
import pandas as pd
import shapely

from data_contracts.outputs import (
    Array,
    Outputs,
    checked_shapes,
    holds_but_for,
    is_near,
    lines_of,
    overlaps_m2,
    points_along,
    rules,
)
from roadcore.arrays import optional

_WIDTH_M = 0.02
_LEARNT_FROM = 5
_ACROSS = (-0.3, -0.15, 0, 0.15, 0.3)
"""Where a street's land is looked for, as shares of its width from its centerline."""
_ODD_STREETS = 0.03
_FARTHEST_M = 100


def polygons_of(outputs: Outputs, name: str, kind: str | None = None) -> Array:
    """Return the polygons of a layer that a run may not have, or those of one kind."""
    if name not in outputs:
        return np.empty(0, object)
    layer = outputs[name]
    return np.asarray((layer[layer["kind"] == kind] if kind else layer).geometry.to_numpy())


def land_widths(outputs: Outputs) -> pd.DataFrame:
    """Return each street's `width_m` of land, from `low_m` to `high_m`, and its `source`.

    An earlier release did not store them. Its streets have a given right of way or the allowance, and half the margins
    of their carriageways.
    """
    streets = outputs["streets"]
    if "street_land" in outputs:
        stored = streets[["land_width_m", "land_width_low_m", "land_width_high_m", "right_of_way_source"]]
        return pd.DataFrame(stored).set_axis(["width_m", "low_m", "high_m", "source"], axis=1)
    known_m, allowed_m = _by_the_rules(outputs)
    width_m, margin = known_m.fillna(allowed_m), known_m.isna() / 2
    return pd.DataFrame({
        "width_m": width_m,
        "low_m": width_m - margin * (streets["width_m"] - streets["width_low_m"]),
        "high_m": width_m + margin * (streets["width_high_m"] - streets["width_m"]),
        "source": np.where(known_m.notna(), "given", "default"),
    })  # fmt: skip


def _by_the_rules(outputs: Outputs) -> tuple[pd.Series, pd.Series]:
    """Return each street's land by its known right of way, if it has one, and by the default allowance."""
    streets = outputs["streets"]
    counts_for = 1 - streets["divided"] / 2
    known_m = optional(streets, "right_of_way_m").astype(float) * counts_for
    allowed_m = streets["width_m"] + 2 * rules(outputs)["sidewalk_m"] * counts_for
    return known_m.clip(lower=streets["width_m"]), allowed_m


def land_width_facts(outputs: Outputs) -> dict[str, Array]:
    """Return, for each street, whether its width of land follows from its source, and whether that land is drawn."""
    land, (known_m, allowed_m) = land_widths(outputs), _by_the_rules(outputs)
    width_m, source, has_parcels = land["width_m"], land["source"], "city_blocks" in outputs
    holds_carriageway = width_m > outputs["streets"]["width_m"] - _WIDTH_M
    is_as_known = (width_m - known_m).abs() < _WIDTH_M
    follows = {
        "given": is_as_known,
        "parcels": has_parcels & is_as_known,
        "default": known_m.isna() & ((width_m - allowed_m).abs() < _WIDTH_M),
        "learnt": known_m.isna() & holds_carriageway & (has_parcels or known_m.count() >= _LEARNT_FROM),
        "buildings": known_m.isna() & holds_carriageway,
        "lane": known_m.isna() & ((width_m - outputs["streets"]["width_m"]).abs() < _WIDTH_M),
        "in_parcel": has_parcels & (width_m == 0),
        "bridge": has_parcels & (width_m == 0) & outputs["streets"]["bridge"].notna(),
    }
    in_interval = (land["low_m"] <= width_m + _WIDTH_M) & (width_m <= land["high_m"] + _WIDTH_M)
    return {
        "land_width_follows": np.select([source == name for name in follows], list(follows.values()), False)
        & in_interval.to_numpy(),
        "has_street_land": _has_street_land(outputs, land),
    }


def _has_street_land(outputs: Outputs, land: pd.DataFrame) -> Array:
    """Check at points across each street that whatever no parcel holds is street land."""
    lines = lines_of(outputs["streets"])
    is_judged = ~shapely.is_missing(lines) & (land["width_m"] > 0) & outputs["streets"]["tunnel"].isna()
    is_right = np.ones(len(lines), bool)
    if "city_blocks" not in outputs or not is_judged.any():
        return is_right
    lines, width_m = lines[is_judged], land["width_m"].to_numpy()[is_judged]
    before, middle, after = (shapely.get_coordinates(points_along(lines, share)) for share in (0.49, 0.5, 0.51))
    across = (after - before)[:, ::-1] * (-1, 1) / np.hypot(*(after - before).T).clip(1e-9)[:, None]
    xy = np.concatenate([middle + share * width_m[:, None] * across for share in _ACROSS])
    points = np.asarray(shapely.points(xy))
    extent = np.concatenate([polygons_of(outputs, "street_land"), polygons_of(outputs, "city_blocks")])
    is_covered = np.isin(
        np.arange(len(points)), shapely.STRtree(points).query(shapely.make_valid(extent), "intersects")[1]
    )
    length_m = shapely.length(lines)
    is_bare = ~is_covered.reshape(len(_ACROSS), -1).all(axis=0)
    is_right[is_judged] = holds_but_for(is_bare, length_m, _ODD_STREETS * length_m.sum())
    return is_right


def street_land_facts(outputs: Outputs) -> pd.DataFrame:
    """Return the street land's polygons with their overlaps, and whether they have a street near.

    Without parcels only validity is judged here, as the recount draws the land again and so shows any other fault.
    """
    layer = outputs.get("street_land", outputs["surface"].iloc[:0].assign(kind=""))
    table, polygons = checked_shapes(layer, shapely.GeometryType.POLYGON)
    if "city_blocks" not in outputs:
        return table.assign(overlap_m2=0.0, share_in_parcels=0.0, has_street=True)
    is_gap = (table["kind"] != "along_streets").to_numpy()
    in_parcels_m2 = overlaps_m2(
        np.where(is_gap, polygons, np.array(None)), shapely.make_valid(polygons_of(outputs, "city_blocks"))
    )
    is_between = (table["kind"] == "between_parcels").to_numpy()
    has_street = ~is_between
    has_street[is_between] = is_near(polygons[is_between], lines_of(outputs["streets"]), _FARTHEST_M)
    return table.assign(
        overlap_m2=overlaps_m2(polygons),
        share_in_parcels=in_parcels_m2 / np.fmax(shapely.area(polygons), 100),
        has_street=has_street,
    )
