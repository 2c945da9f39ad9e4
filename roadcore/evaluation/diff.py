"""What changed between two runs. Noise is not change."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from shapely.geometry.base import BaseGeometry

from roadcore.arrays import Array, Mask
from roadcore.evaluation.changed_streets import SAME_M, SHORTEST_M, Side, Stretch, altered, row_of
from roadcore.evaluation.common_ground import changes_on, common_ground
from roadcore.geo import crs_of
from roadcore.graph.matching import distance_to_lines
from roadcore.graph.polylines import left_of, segments, stations
from roadcore.store.files import written_aside
from roadcore.store.layers import sample_probability, write_csv
from roadcore.store.runs import Run
from roadcore.width.estimates import ASSUMED, WIDTH_COLUMNS

CHANGES = ("gained", "lost", "widened", "narrowed", "reclassed", "renamed", "moved")
_ABSENT = 0.15
_NEARER_M = 0.5


@dataclass(frozen=True)
class Difference:
    """Lines with one of the `CHANGES`, the ground that was compared, the indicators' changes on it, and totals."""

    streets: gpd.GeoDataFrame
    ground: gpd.GeoDataFrame
    indicators: pd.DataFrame
    summary: dict[str, float | str | None]
    credit: str

    def write(self, folder: Path) -> None:
        """Write diff.gpkg, compared.gpkg and indicator_changes.csv."""
        folder.mkdir(parents=True, exist_ok=True)
        for file, name, layer in (("diff", "streets", self.streets), ("compared", "compared", self.ground)):
            with written_aside(folder / f"{file}.gpkg") as target:
                layer.to_file(target, layer=name, layer_options={"DESCRIPTION": self.credit})
        write_csv(folder / "indicator_changes.csv", self.indicators)


def compare_runs(before: Run, after: Run) -> Difference:
    """Compare the streets on the ground that both runs cover."""
    crs = CRS(after.manifest["crs"])
    ground = common_ground(before, after, crs)
    then, now = (Side.of(run.layer("streets").to_crs(crs), run.ways().to_crs(crs)) for run in (before, after))
    extent = ground.buffer(-SAME_M)
    shapely.prepare(extent)
    rows, is_new, is_gone = altered(now, then, extent)
    rows += _only_in("gained", now, is_new, then, before, extent)
    rows += _only_in("lost", then, is_gone, now, after, extent)
    rows += _resized(now.streets, then.streets, extent)
    rows.sort(key=lambda row: CHANGES.index(row.change))
    table = pd.DataFrame(rows, columns=list(Stretch._fields))
    lines = table.pop("geometry").to_numpy(object)
    streets = gpd.GeoDataFrame(table.astype("str").assign(length_m=shapely.length(lines)), geometry=lines, crs=crs)

    km = streets.groupby("change")["length_m"].sum().reindex(CHANGES, fill_value=0) / 1000
    built_km = km.drop(["reclassed", "renamed"]).sum()
    whole_km = now.along.span[shapely.contains_xy(extent, *now.along.xy.T)].sum() / 1000
    indicators = changes_on(ground, before, after, crs)
    overall = indicators[indicators["area_id"] == "all"].head(1).filter(like="_change").round(3)
    summary: dict[str, float | str | None] = {"before": before.id, "after": after.id}
    summary |= {"compared_km2": round(ground.area / 1e6, 3)} | {
        f"{name}_km": round(float(km[name]), 3) for name in CHANGES
    }
    summary |= {"changed_pct": round(float(100 * built_km / max(whole_km, built_km, 1e-9)), 2)}
    summary |= {str(k): None if pd.isna(v) else v for row in overall.to_dict("records") for k, v in row.items()}
    credit = "; ".join(dict.fromkeys([*after.manifest["licences"], *before.manifest["licences"]]))
    return Difference(streets, gpd.GeoDataFrame(geometry=[ground], crs=crs), indicators, summary, credit)


def _only_in(
    change: str, ours: Side, is_alone: Mask, theirs: Side, other_run: Run, extent: BaseGeometry
) -> Iterator[Stretch]:
    """Yield the stretches that the other run lacks.

    A faint road may fall either side of a threshold, so a detected line counts only if the other imagery shows nothing.
    One that a reviewer took out of the other run counts whatever its imagery shows.
    """
    streets, along, crs = ours.streets, ours.along, crs_of(ours.streets)
    to_theirs_m = distance_to_lines(along.xy, theirs.streets.geometry.to_numpy(), SAME_M)
    is_taken_out = distance_to_lines(along.xy, _taken_out(other_run, crs), SAME_M) < to_theirs_m - _NEARER_M
    alone = is_alone | (is_taken_out & shapely.contains_xy(extent, *along.xy.T))
    probability = np.zeros(len(alone))
    is_accepted = (streets["confidence"] == 1) & streets["change_id"].notna()
    doubtful = alone & ((streets["source"] == "detected") & ~is_accepted).to_numpy()[along.line]
    if doubtful.any() and (files := other_run.rasters("probability.tif")):
        across: Array = along.xy[doubtful] + np.array([-2.5, 0, 2.5])[:, None, None] * left_of(along.tangent[doubtful])
        probability[doubtful] = sample_probability(files, across.reshape(-1, 2), crs.to_string()).reshape(3, -1).max(0)
    for part, which in segments(streets.geometry.to_numpy(), along, alone):
        if is_taken_out[which].mean() > 0.5 or (part.length >= SHORTEST_M and np.median(probability[which]) < _ABSENT):
            street = streets.iloc[along.line[which.start]]
            kind = street["highway"] if pd.notna(street["highway"]) else None
            yield row_of(change, street, part, *((None, kind) if change == "gained" else (kind, None)))


def _taken_out(run: Run, crs: CRS) -> Array:
    """Return the lines that reviewers removed from a run or rejected. A street that they only moved is still there."""
    changes = run.layer("changes")
    layers = [changes[(changes["kind"] == "new") & (changes["status"] == "rejected")]]
    removed = run.layer("removed")
    layers.append(removed[removed["corrected"] != "moved"])
    return np.concatenate([layer.to_crs(crs).geometry.to_numpy() for layer in layers])


def _resized(now: gpd.GeoDataFrame, then: gpd.GeoDataFrame, extent: BaseGeometry) -> Iterator[Stretch]:
    """Yield the streets whose width has moved by 1.5 m or more, and so far that its two intervals no longer meet.

    A width that was only assumed in both runs follows the street's tags, and not its kerbs.
    """
    lines = now.geometry.to_numpy()
    along = stations(lines, 10.0)
    station, old = then.sindex.nearest(shapely.points(along.xy), return_all=False, max_distance=3.0)
    widths = then[WIDTH_COLUMNS].assign(is_assumed=then["width_source"].isin(ASSUMED).astype(float))
    earlier = widths.iloc[old].groupby(along.line[station]).median().reindex(range(len(now)))
    judged = (
        (shapely.length(lines) >= 2 * SHORTEST_M)
        & shapely.intersects(extent, lines)
        & ((now["width_m"] - earlier["width_m"]).abs() >= 1.5)
        & ~(now["width_source"].isin(ASSUMED) & (earlier["is_assumed"] == 1))
    )
    for change, apart in (
        ("widened", now["width_low_m"] > earlier["width_high_m"]),
        ("narrowed", now["width_high_m"] < earlier["width_low_m"]),
    ):
        for row in np.flatnonzero(judged & apart):
            widths_m = (f"{own['width_m'].iloc[row]:.1f} m" for own in (earlier, now))
            yield row_of(change, now.iloc[row], lines[row], *widths_m)
