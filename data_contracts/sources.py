"""Sets the streets beside their sources, and the imagery beside the map."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

from data_contracts.outputs import Array, Outputs, holds_but_for, is_moved, is_near, lines_of, points_along, rules
from roadcore.arrays import optional

_ROADSIDE = ["sidewalk", "crossing", "traffic_island", "access_aisle", "link"]
_NEVER_STREETS = ["driveway", "parking_aisle", "drive-through", "emergency_access"]
_ASSUMED = ["lanes", "tag", "class", "second_map", "neighbours", "survey", "reviewer", "earlier_imagery"]
_SAME_LINE_M, _SAME_ROAD_M = 2, 8
_ODD_LENGTH = 0.02
"""The share of the length that may break one of these rules."""
_OVERVIEW_PX = 1500
_NO_DATA = 255
_ANY_ROAD = 0.15 * 254


def source_facts(outputs: Outputs) -> pd.DataFrame:
    """Return a row for each counted street, mapped street, detected line and proposal, with how it meets the others.

    A rule that does not apply to a row leaves its cell empty.
    """
    covered = outputs["covered"].geometry.to_numpy()
    streets, changes = outputs["streets"], outputs["changes"]
    counted, detected, mapped = lines_of(streets), lines_of(outputs["detected"]), _mapped_streets(outputs)
    from_map = streets["source"].isin(["osm", "file"]) & ~is_moved(streets)
    from_imagery = (streets["source"] == "detected") & ~is_moved(streets)
    # What a reviewer took out is accounted for, and so is a detected line on which they drew their own.
    accounted = np.concatenate([counted, lines_of(outputs["removed"])])
    redrawn = counted[is_moved(streets) | (streets["source"] == "drawn")]
    has_map = "osm" in set(outputs["inputs"]["role"])
    total_m = np.nansum(shapely.length(counted))

    def mostly(broken: Array, lines: Array) -> Array:
        return holds_but_for(broken, shapely.length(lines), _ODD_LENGTH * total_m)

    def lie_on(lines: Array, others: Array, within_m: float, among: Any = True) -> Array:
        """Mark the lines, of those `among` them, of which two points lie on the others."""
        asked = np.where(among, lines, np.array(None))
        return is_near(points_along(asked, 1 / 3), others, within_m) & is_near(
            points_along(asked, 2 / 3), others, within_m
        )

    is_detected_line = from_imagery & streets["change_id"].isna()
    from_nowhere = is_detected_line & ~lie_on(counted, detected, _SAME_LINE_M, is_detected_line)
    if outputs["ways"] is not None:
        from_nowhere |= from_map & ~lie_on(counted, np.concatenate([mapped, _lanes(outputs)]), _SAME_ROAD_M, from_map)
    doubled = lie_on(counted, counted[from_map], _SAME_LINE_M, from_imagery & (streets["confidence"] < 1))
    is_measured = ~streets["width_source"].isin(_ASSUMED).to_numpy()
    has_imagery = outputs["manifest"]["kind"] != "indicators"
    is_sure = changes["status"].isin(["open", "unsure"])
    is_sure &= changes["confidence"] >= _setting(outputs, "changes", "count_from")
    to_count = (changes["kind"] == "new") & (is_sure | (changes["status"] == "accepted"))
    proposed = lines_of(changes)
    is_lost = ~lie_on(detected, accounted, _SAME_LINE_M) & ~is_near(detected, redrawn, _SAME_LINE_M * 2)
    parts = {
        "street": {
            "has_a_source": mostly(from_nowhere, counted),
            "not_doubled": mostly(doubled, counted),
            "measured_in_view": ~is_measured | (has_imagery and is_near(counted, covered, _SAME_ROAD_M)),
        },
        "mapped way": {"is_counted": mostly(~lie_on(mapped, accounted, _SAME_ROAD_M), mapped)},
        "detected line": {
            "is_counted": has_map | mostly(is_lost, detected),
            "on_road": _on_road(outputs, detected),
        },
        "change": {
            "is_counted": mostly(to_count & ~is_near(points_along(proposed), accounted, 2 * _SAME_ROAD_M), proposed),
            "proposed_in_view": (changes["status"] != "open") | is_near(points_along(proposed), covered, _SAME_ROAD_M),
        },
        "covered ground": {"has_pixels": [_covered_has_pixels(outputs)]},
    }
    frames = [pd.DataFrame({name: np.asarray(values) for name, values in part.items()}) for part in parts.values()]
    names = [f"{kind} {number + 1}" for kind, frame in zip(parts, frames, strict=True) for number in range(len(frame))]
    return pd.concat([frame.astype(object) for frame in frames]).set_axis(names)


def _setting(outputs: Outputs, section: str, name: str) -> float:
    return float(outputs["manifest"]["settings"][section][name])


def _mapped_streets(outputs: Outputs) -> Array:
    """Return the ways that the run read and whose class makes them streets, moved as the run moved them."""
    return _of_classes(outputs["ways"], [name.strip().lower() for name in rules(outputs)["street_classes"]])


def _lanes(outputs: Outputs) -> Array:
    """Return the ways of any other class, if the run had buildings or people to whom they could be the only access."""
    may_count = rules(outputs).get("access_lanes") and (outputs["folder"] / "settlement.parquet").exists()
    return _of_classes(outputs["ways"], outputs["ways"]["highway"].dropna().unique().tolist() if may_count else [])


def _of_classes(ways: gpd.GeoDataFrame | None, classes: list[str]) -> Array:
    if ways is None:
        return np.empty(0, object)
    is_street = ways["highway"].isin(classes + [f"{name}_link" for name in classes])
    is_street &= ~ways["service"].isin(_NEVER_STREETS) & ~np.asarray(ways.get("is_area", False))
    is_street &= ~optional(ways, "footway").isin(_ROADSIDE)
    return lines_of(ways[is_street])


def _on_road(outputs: Outputs, lines: Array) -> Array:
    """Mark the detected lines that the stored road probability bears out, judging a sample of at most 500."""
    file, valid = outputs["folder"] / "probability.tif", np.flatnonzero(~shapely.is_missing(lines))
    sample = valid[:: len(valid) // 500 + 1]
    bare = np.zeros(len(lines), bool)
    if len(sample) and file.exists():
        with rasterio.open(file) as raster:
            xy = [shapely.get_coordinates(points_along(lines[sample], share)) for share in (0.1, 0.5, 0.9)]
            values = np.array([value[0] for value in raster.sample(np.vstack(xy), 1)]).reshape(3, -1)
        least = min(_ANY_ROAD, 127 * _setting(outputs, "centerline", "threshold"))
        bare[sample] = ~((values > least) & (values != _NO_DATA)).any(0)
    return holds_but_for(bare, shapely.length(lines), 2 * _ODD_LENGTH * shapely.length(lines[sample]).sum())


def _covered_has_pixels(outputs: Outputs) -> bool:
    """Tell whether the covered ground is as large as the valid part of the probability raster."""
    file = outputs["folder"] / "probability.tif"
    if outputs["manifest"]["kind"] == "indicators":
        return True
    if not file.exists():
        return False
    with rasterio.open(file) as raster:
        step = -(-max(raster.shape) // _OVERVIEW_PX)
        shape = (-(-raster.height // step), -(-raster.width // step))
        pixel_m = step * raster.res[0]
        valid_m2 = (raster.read(1, out_shape=shape) != _NO_DATA).mean() * shapely.box(*raster.bounds).area
    covered = outputs["covered"].geometry.iloc[0]
    # Reading coarsely moves the outline by up to a coarse pixel.
    return bool(abs(covered.area - valid_m2) <= 0.02 * valid_m2 + pixel_m * covered.length)
