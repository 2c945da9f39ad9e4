"""What changed between two runs. Noise is not change."""

from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array
from roadcore.errors import InputError
from roadcore.geo import crs_of
from roadcore.graph.matching import distance_to_lines
from roadcore.graph.polylines import left_of, segments, stations
from roadcore.store.files import written_aside
from roadcore.store.layers import sample_probability, write_csv
from roadcore.store.runs import Run

_SAME_M, _SHORTEST_M = 6.0, 20.0
_ABSENT = 0.15
_NEARER_M = 0.5
_FIGURES = [
    "coverage",
    "street_km",
    "intersections",
    "street_density",
    "intersection_density",
    "carriageway_pct",
    "land_allocated_pct",
    "urban_form_score",
]


@dataclass(frozen=True)
class Difference:
    """Lines with a `change` (gained, lost, widened or narrowed), the indicators' changes, and totals."""

    streets: gpd.GeoDataFrame
    indicators: pd.DataFrame
    summary: dict[str, float | str | None]
    credit: str

    def write(self, folder: Path) -> None:
        """Write diff.gpkg and indicator_changes.csv."""
        folder.mkdir(parents=True, exist_ok=True)
        with written_aside(folder / "diff.gpkg") as target:
            self.streets.to_file(target, layer="streets", layer_options={"DESCRIPTION": self.credit})
        write_csv(folder / "indicator_changes.csv", self.indicators)


def indicator_changes(before: Run, after: Run) -> pd.DataFrame:
    """Return each figure before, after and its change: first for all areas together, then for those in both runs."""
    then, now = (
        pd.concat([run.table("indicators_total"), run.table()])[["area_id", "name", "area_km2", *_FIGURES]]
        for run in (before, after)
    )
    both = then.merge(now, on=["area_id", "name"], suffixes=("_before", "_after"))
    both = both[np.isclose(both["area_km2_before"], both["area_km2_after"], rtol=0.05)]
    return both.assign(
        **{f"{figure}_change": both[f"{figure}_after"] - both[f"{figure}_before"] for figure in _FIGURES}
    )


def compare_runs(before: Run, after: Run) -> Difference:
    """Compare the streets on the ground that both runs cover."""
    now = after.layer("streets")
    then = before.layer("streets").to_crs(crs_of(now))
    earlier, later = (run.layer("covered").to_crs(crs_of(now)).make_valid().iloc[0] for run in (before, after))
    extent = earlier & later
    if not extent.area:
        raise InputError("The two runs cover different areas. Compare runs of the same place.")
    extent = extent.buffer(-_SAME_M)
    shapely.prepare(extent)
    groups = {"gained": _only_in(now, then, before, extent), "lost": _only_in(then, now, after, extent)} | _resized(
        now, then, extent
    )
    lines = np.concatenate([np.array(group, object) for group in groups.values()])
    table = {
        "change": pd.array([name for name, group in groups.items() for _ in group], "str"),
        "length_m": shapely.length(lines),
    }
    km = {
        f"{name}_km": round(float(shapely.length(np.array(group, object)).sum()) / 1000, 3)
        for name, group in groups.items()
    }
    along = stations(now.geometry.to_numpy(), 5.0)
    total = max(along.span[shapely.contains_xy(extent, *along.xy.T)].sum() / 1000, sum(km.values()), 1e-9)
    indicators = indicator_changes(before, after)
    overall = indicators[indicators["area_id"] == "all"].head(1).filter(like="_change").round(3)
    summary = {"before": before.id, "after": after.id, **km, "changed_pct": round(100 * sum(km.values()) / total, 2)}
    summary |= {str(k): None if pd.isna(v) else v for row in overall.to_dict("records") for k, v in row.items()}
    return Difference(
        gpd.GeoDataFrame(table, geometry=lines, crs=now.crs), indicators, summary, "; ".join(after.manifest["licences"])
    )


def _only_in(
    ours: gpd.GeoDataFrame, theirs: gpd.GeoDataFrame, other_run: Run, extent: BaseGeometry
) -> list[shapely.LineString]:
    """Return the stretches that the other run lacks.

    A faint road may fall either side of a threshold, so a detected line counts only if the other imagery shows nothing.
    One that a reviewer took out of the other run counts whatever its imagery shows.
    """
    lines = ours.geometry.to_numpy()
    along = stations(lines, 2.0)
    to_theirs_m = distance_to_lines(along.xy, theirs.geometry.to_numpy(), _SAME_M)
    is_taken_out = distance_to_lines(along.xy, _taken_out(other_run, crs_of(ours)), _SAME_M) < to_theirs_m - _NEARER_M
    alone = (~np.isfinite(to_theirs_m) | is_taken_out) & shapely.contains_xy(extent, *along.xy.T)
    probability = np.zeros(len(alone))
    doubtful = (
        alone
        & ((ours["source"] == "detected") & ~((ours["confidence"] == 1) & ours["change_id"].notna())).to_numpy()[
            along.line
        ]
    )
    if doubtful.any() and (files := other_run.rasters("probability.tif")):
        across: Array = along.xy[doubtful] + np.array([-2.5, 0, 2.5])[:, None, None] * left_of(along.tangent[doubtful])
        probability[doubtful] = (
            sample_probability(files, across.reshape(-1, 2), crs_of(ours).to_string()).reshape(3, -1).max(0)
        )
    return [
        part
        for part, which in segments(lines, along, alone)
        if is_taken_out[which].mean() > 0.5 or (part.length >= _SHORTEST_M and np.median(probability[which]) < _ABSENT)
    ]


def _taken_out(run: Run, crs: CRS) -> Array:
    """Return the lines that reviewers removed from a run or rejected. A street that they only moved is still there."""
    changes = run.layer("changes")
    layers = [changes[(changes["kind"] == "new") & (changes["status"] == "rejected")]]
    removed = run.layer("removed")
    layers.append(removed[removed["corrected"] != "moved"])
    return np.concatenate([layer.to_crs(crs).geometry.to_numpy() for layer in layers])


def _resized(
    now: gpd.GeoDataFrame, then: gpd.GeoDataFrame, extent: BaseGeometry
) -> dict[str, list[shapely.LineString]]:
    """Return the streets whose width has moved by 1.5 m or more, and so far that its two intervals no longer meet."""
    lines = now.geometry.to_numpy()
    along = stations(lines, 10.0)
    station, old = shapely.STRtree(then.geometry.to_numpy()).query_nearest(
        shapely.points(along.xy), 3.0, all_matches=False
    )
    columns = ["width_m", "width_low_m", "width_high_m"]
    earlier = then[columns].iloc[old].groupby(along.line[station]).median().reindex(range(len(now)))
    judged = (
        (shapely.length(lines) >= 2 * _SHORTEST_M)
        & shapely.intersects(extent, lines)
        & ((now["width_m"] - earlier["width_m"]).abs() >= 1.5)
    )
    return {
        "widened": list(lines[judged & (now["width_low_m"] > earlier["width_high_m"])]),
        "narrowed": list(lines[judged & (now["width_high_m"] < earlier["width_low_m"])]),
    }
