"""SDG 11.7.1 in the report and the workbook: each area among the published cities, and the sheet that offices send."""

from typing import Any

import pandas as pd

from roadcore.indicators.trust.levels import POOR
from roadcore.indicators.trust.verdicts import is_on_town
from roadcore.reporting.content import Content
from roadcore.reporting.summary import data_date
from roadcore.sources.published_cities import HEADINGS
from roadcore.store.layers import read_csv


def quotable(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that have open space, but for those whose street land is poor or whose ground is not a town's."""
    return rows[rows["open_space_pct"].notna() & (rows["land_allocated_trust"] != POOR) & is_on_town(rows)]


def public_space(content: Content) -> dict[str, Any]:
    """Return what the report's section shows. With published cities, a row has the share of them that lie below it."""
    rows, total = quotable(content.areas), quotable(content.total)
    file = content.run.path / "published_cities.csv"
    cities = read_csv(file) if file.exists() else pd.DataFrame(columns=list(HEADINGS))
    if len(cities):
        for figure in HEADINGS:
            rows = rows.assign(**{f"{figure}_above": [_share_below(cities[figure], own) for own in rows[figure]]})
    return {
        "rows": rows.sort_values("public_space_pct", ascending=False).to_dict("records"),
        "total": total.iloc[0] if len(total) else None,
        "without": content.areas["name"][
            content.areas["open_space_pct"].isna() & content.areas["street_density"].notna()
        ].tolist(),
        "is_potential": is_potential(content),
        "of_people": has_raster(content),
        "cities": int(cities["public_space_pct"].count()),
        "medians": cities[list(HEADINGS)].astype(float).median().to_dict(),
    }


def _share_below(published: pd.Series, value: float) -> float:
    return float((published.dropna() < value).mean()) if pd.notna(value) else float("nan")


def is_potential(content: Content) -> bool:
    """Tell whether any open space is the map's, which nobody has confirmed to be public."""
    return bool((content.layers["open_space"]["source"] == "osm").any())


def has_raster(content: Content) -> bool:
    """Tell whether access is that of a raster's people, and not of buildings."""
    towns = content.manifest["towns"]
    return bool(content.manifest["settings"].get("population")) and not (towns and towns["raster_is_contradicted"])


def reporting_sheet(content: Content) -> pd.DataFrame:
    """Return the figures in the layout of UN-Habitat's own table. What only the office knows is left empty."""
    rows = quotable(content.areas)
    if content.manifest["towns"]:
        rows = pd.concat([rows, quotable(content.total).assign(area_id=None, name=None)], ignore_index=True)
    notes = ["[a] Streets and open public space, as a share of the urban area."]
    notes += ["The open space is potential: it is OpenStreetMap's, and has not been validated."] * is_potential(content)
    notes += [f"[b] {'People' if has_raster(content) else 'Buildings'} within 400 m of it along streets and paths."]
    year = (data_date(content.manifest) or "")[:4]
    return pd.DataFrame({
        "SDG Goal": 11,
        "SDG Target": 11.7,
        "SDG Indicator": "11.7.1",
        "Country or Territory Code": None,
        "Country or Territory Name": content.place if content.manifest["towns"] else None,
        "SDG Region": None,
        "SDG Sub-Region": None,
        "City Code": rows["area_id"],
        "City Name": rows["name"],
        **{heading: rows[figure] for figure, heading in HEADINGS.items()},
        "Data Units": "PERCENT",
        "Data Reference Year": int(year) if year else None,
        "Data Source": "; ".join(["roadcore", *content.manifest["licences"]]),
        "FootNote": [f"{' '.join(notes)} Reliability: {own}." for own in rows["land_allocated_trust"]],
    })  # fmt: skip
