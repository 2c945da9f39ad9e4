"""How near an audit comes to the truth with the labels as the analyst, and how long reviewers' work takes to apply."""

import shutil
import time
from dataclasses import replace

import geopandas as gpd
import numpy as np
import shapely

import flows
from benchmarks import audit_cities
from benchmarks.audit_grounds import Ground, grounds
from benchmarks.data import WORK, print_table
from roadcore.audit.audits import FILE, STORE, Audit, Draw
from roadcore.audit.checks import found_on
from roadcore.audit.estimates import estimates_from
from roadcore.audit.estimator import inclusion_probabilities
from roadcore.audit.findings import audit_findings
from roadcore.audit.plots import current_plots, draw_plots, ground_cells, new_sample
from roadcore.audit.reference import fill_plots
from roadcore.indicators.trust.levels import AUDITED
from roadcore.review import edits
from roadcore.review.corrections import apply_corrections
from roadcore.review.current import accept_all_traced, current_network
from roadcore.review.history import signed
from roadcore.synthetic_town import CRS, generate_town

DRAWS, PLOTS = 300, 30
_ALL = 10**6
_PER_KM2 = np.array([1, 1, 100])


def _scores(ground: Ground) -> dict[str, dict[str, str]]:
    """Check every cell once, and then estimate from the plots that each seed would have drawn.

    With every cell checked, the estimate is the labels' own count, which is the truth here.
    """
    run = ground.run
    (run.out / FILE).unlink(missing_ok=True)
    draw_plots(run, _ALL)
    fill_plots(run, ground.reference)
    plots, census = {plot.place: plot for plot in current_plots(run)}, audit_findings(run)
    assert len(census.checked) == census.cells  # noqa: S101
    truth = np.array([interval.estimate for interval in census.estimates.values()])
    intervals, alone = [], []
    for seed in range(DRAWS):
        sample = new_sample(run, seed, signed())
        chosen = [replace(plots[cell[:2]], number=n) for n, cell in enumerate(sample.cells[:PLOTS], 1)]
        STORE.write(run.out, Audit(samples=(sample,), draws=(Draw(plots=PLOTS, who=""),)))
        intervals.append(list(estimates_from(run, chosen).values()))
        cells = ground_cells(run, sample)
        probabilities = inclusion_probabilities(cells["weight"].to_numpy(), PLOTS)[
            cells.index.get_indexer([p.place for p in chosen])
        ]
        km2 = np.array([plot.shape.area / 1e6 for plot in chosen]) @ (1 / probabilities)
        alone.append(_PER_KM2 * ((1 / probabilities) @ [found_on(run, plot).amounts for plot in chosen]) / km2)
    estimate, low, high = np.moveaxis(intervals, 2, 0)
    columns = {
        "Count alone": np.abs(np.array(list(census.counted.values())) / truth - 1),
        "Plots alone": np.abs(alone / truth - 1).mean(0),
        "Estimate": np.abs(estimate / truth - 1).mean(0),
        "Interval holds": ((low <= truth) & (truth <= high)).mean(0),
        "Half its width": ((high - low) / 2 / truth).mean(0),
    }
    return {
        f"{ground.name} ({census.cells} cells), {name}": {
            title: f"{values[n]:.1%}" for title, values in columns.items()
        }
        for n, name in enumerate(AUDITED.values())
        if ground.has_widths or name != AUDITED["land_allocated_pct"]
    }


def _applying() -> None:
    """Time traced roads and removals, each on its own street of a generated town."""
    folder, town = WORK / "applying", generate_town(blocks=48)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    gpd.GeoDataFrame(geometry=town.lines[::2], crs=CRS).to_file(folder / "half.gpkg")
    run, rows = flows.indicators(roads=folder / "half.gpkg", out=folder), {}
    streets = run.layer("streets")
    for count in (200, 800, 1600):
        (folder / "decisions.json").unlink(missing_ok=True)
        accept_all_traced(run, [(shapely.LineString(line), 7.0) for line in town.lines[1::2][:count]], CRS)
        removals = [edits.remove(streets.iloc[[row]]) for row in range(count)]
        began = time.process_time()
        current_network(run)
        between = time.process_time()
        apply_corrections(streets, removals)
        rows[str(count)] = {"Decisions, s": between - began, "Corrections, s": time.process_time() - between}
    print_table("Applying reviewers' work", rows)


def main() -> None:
    """Print the tables."""
    rows = {name: row for ground in grounds() for name, row in _scores(ground).items()}
    print_table(f"Audit of {PLOTS} plots: mean error over {DRAWS} draws", rows)
    print_table("Simulated cities of 1,024 plots", dict(audit_cities.rows(DRAWS, PLOTS)))
    _applying()
