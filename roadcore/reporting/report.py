"""The CPI report: one HTML file that opens offline and prints, a workbook, and the areas as a layer."""

import base64
from pathlib import Path, PurePath
from typing import Any

import cv2
import geopandas as gpd
import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from roadcore.export.tables import write_geojson
from roadcore.indicators.scores import BANDS
from roadcore.indicators.table import width_classes
from roadcore.metrics.diff import indicator_changes
from roadcore.reporting.labels import MEANINGS
from roadcore.reporting.maps import BAND_COLOURS, NO_DATA_COLOUR, svg_paths
from roadcore.reporting.workbook import write_workbook
from roadcore.settings import Indicators
from roadcore.store.runs import Run


def _number(value: Any, decimals: int = 1, sign: str = "") -> str:
    return "–" if pd.isna(value) else f"{round(value, decimals) + 0:{sign},.{decimals}f}"


def _map(areas: gpd.GeoDataFrame, least_coverage: float) -> dict[str, Any]:
    paths, width, height = svg_paths(areas)
    shapes = [
        {
            "path": path,
            "name": row["name"],
            "score": row["urban_form_score"],
            "is_partial": 0 < row["coverage"] < least_coverage,
            "colour": BAND_COLOURS.get(row["band"], NO_DATA_COLOUR),
        }
        for path, (_, row) in zip(paths, areas.iterrows(), strict=True)
    ]
    return {"shapes": shapes, "width": width, "height": height}


def _picture(path: Path) -> str:
    image = np.asarray(cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR))
    return (
        "data:image/jpeg;base64,"
        + base64.b64encode(cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 80])[1].tobytes()).decode()
    )


def _sources(manifest: dict[str, Any]) -> pd.DataFrame:
    """List the inputs by file name alone: the report is sent on, and the sender's folders are nobody's business."""
    table = pd.DataFrame(manifest["inputs"]).reindex(columns=["role", "source", "date", "licence", "sha256"])
    return table.assign(source=[text if "://" in text else PurePath(text).name for text in table["source"]]).fillna("")


def write_report(run: Run, previous: Run | None, folder: Path) -> None:
    """Write report.html, indicators.xlsx and areas.geojson. `previous` is the run to show change from."""
    folder.mkdir(parents=True, exist_ok=True)
    manifest, table, total, by_source = (
        run.manifest,
        run.table(),
        run.table("indicators_total"),
        run.table("indicators_by_source"),
    )
    settings, areas, grid = Indicators(**manifest["settings"]["indicators"]), run.layer("areas"), run.layer("grid")
    ranked = table["coverage"] >= max(settings.least_coverage, 1e-9)
    table = table.assign(rank=table["urban_form_score"].where(ranked).rank(ascending=False, method="min"))
    changes = indicator_changes(previous, run) if previous else pd.DataFrame()
    sources, contracts = _sources(manifest), pd.DataFrame(manifest["contracts"])
    environment = Environment(loader=PackageLoader("roadcore.reporting"), autoescape=True, undefined=StrictUndefined)
    environment.filters["n"] = _number
    page = environment.get_template("report.html").render(
        manifest=manifest,
        settings=settings,
        total=total.iloc[0],
        rows=table.sort_values(["rank", "coverage"], ascending=[True, False]).to_dict("records"),
        maps={
            name: _map(layer, settings.least_coverage)
            for name, layer in (("By area", areas), ("On a grid", grid))
            if len(layer) > 1
        },
        bands=[(floor, name, BAND_COLOURS[name]) for floor, name in BANDS],
        colours=BAND_COLOURS,
        preview=_picture(run.path / "preview.png"),
        networks=by_source.groupby("network", sort=False).tail(1).to_dict("records"),
        classes=[(low, high, total[name].iloc[0]) for name, low, high in width_classes(settings)],
        previous=previous and previous.manifest,
        changes=changes.to_dict("records"),
        sources=sources.groupby(["role", "date", "licence"], sort=False)["source"]
        .agg(["first", "nunique"])
        .reset_index()
        .to_dict("records"),
        suites=contracts.groupby("suite", sort=False)["passed"].agg(["sum", "count"]).to_dict("index"),
        failures=contracts[~contracts["passed"]].to_dict("records"),
    )
    (folder / "report.html").write_text(page, encoding="utf-8")
    credit = "; ".join(manifest["licences"])
    write_geojson(folder / "areas.geojson", areas, credit)
    notes = {"Run": run.id, "Credit": credit, "km_width_*": "Km of street in each width class"} | MEANINGS
    sheets = {
        "Areas": table,
        "All areas": total,
        "By source": by_source,
        "Grid": pd.DataFrame(grid.drop(columns="geometry")),
        "Change": changes,
        "Sources": sources,
        "Contracts": contracts.assign(rows=contracts["rows"].str.join("; ")),
        "Notes": pd.DataFrame({"item": list(notes), "meaning": list(notes.values())}),
    }
    write_workbook(folder / "indicators.xlsx", {name: sheet for name, sheet in sheets.items() if len(sheet)})
