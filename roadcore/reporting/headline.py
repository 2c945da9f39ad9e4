"""The figures that lead: an audit's estimates where it is current, and else the counts."""

import pandas as pd

from roadcore.audit.plots import counting_rules
from roadcore.indicators.scores import with_scores
from roadcore.indicators.trust.levels import AUDITED, CURRENT, TRUST_COLUMNS, Sources
from roadcore.indicators.trust.verdicts import LEADS_WITH_ESTIMATES, with_ranked, with_trust
from roadcore.store.runs import Run

_AMOUNTS = {
    "street_density": "street_km",
    "intersection_density": "intersections",
    "land_allocated_pct": "street_area_km2",
}
_PER_KM2 = {"street_density": 1, "intersection_density": 1, "land_allocated_pct": 100}


def leading(run: Run, table: pd.DataFrame) -> pd.DataFrame:
    """Return judged rows as people are shown them, with the scores and the trust of whichever figures lead.

    `is_estimate` marks the rows that an audit has replaced, and each figure's count stays as `<figure>_counted`. Stored
    tables never have this form: their columns keep their meaning.
    """
    counts = {f"{figure}_counted": table[figure] for figure in (*AUDITED, "street_km", "intersections")}
    audit = table.reindex(columns=["audit_state", "street_density_estimate"])
    is_estimate = (
        (audit["audit_state"] == CURRENT) & audit["street_density_estimate"].notna() & table["street_density"].notna()
    )
    table = table.assign(**counts, **{LEADS_WITH_ESTIMATES: is_estimate})
    if not is_estimate.any():
        return table
    rows, rules = table[is_estimate].drop(columns=["ranked", *TRUST_COLUMNS]), counting_rules(run)
    km2 = rows["area_km2"] * rows["coverage"]
    for figure, amount in _AMOUNTS.items():
        rows[figure] = rows[f"{figure}_estimate"]
        rows[amount] = rows[figure] * km2 / _PER_KM2[figure]
    rows["intersections"] = rows["intersections"].round().astype(int)
    rows["land_allocated_low_pct"] = rows["land_allocated_pct_estimate_low"]
    rows["land_allocated_high_pct"] = rows["land_allocated_pct_estimate_high"]
    rows = with_scores(rows, rules, unscored=rows["urban_form_score"].isna().to_numpy())
    sources = Sources(**run.manifest["trust_sources"] or {"has_map": False, "has_imagery": False})
    rows = with_ranked(with_trust(rows, sources, rules.least_coverage))
    return pd.concat([table[~is_estimate], rows]).reindex(index=table.index, columns=table.columns)
