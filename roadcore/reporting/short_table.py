"""`summary.csv`: the few figures that are published, rounded, with none that should not be quoted."""

import pandas as pd

from roadcore.arrays import optional
from roadcore.indicators import open_space
from roadcore.indicators.trust.levels import GOOD, POOR
from roadcore.indicators.trust.verdicts import shown_trust
from roadcore.reporting.content import Content
from roadcore.reporting.public_space import is_potential, quotable
from roadcore.reporting.summary import in_rank_order
from roadcore.translation import _

_DECIMALS = {
    "area_km2": 2, "whole_area_km2": 2, "population": 0, "street_density": 1, "intersection_density": 1,
    "land_allocated_pct": 1, "urban_form_score": 1, "open_space_pct": 1, "public_space_pct": 1,
    "open_space_access_pct": 1,
}  # fmt: skip
_TRUST_OF = {
    "street_density": "street_density_trust",
    "intersection_density": "intersection_density_trust",
    "land_allocated_pct": "land_allocated_trust",
}


def short_table(content: Content) -> pd.DataFrame:
    """Return a row for each area, best first, and one for the total. `note` says why a figure is empty or in doubt."""
    rows = pd.concat([in_rank_order(content.areas), content.total], ignore_index=True)
    table = pd.DataFrame({name: optional(rows, name).astype(float).round(places) for name, places in _DECIMALS.items()})
    for figure, trust in _TRUST_OF.items():
        table[figure] = table[figure].mask(rows[trust] == POOR)
    table["urban_form_score"] = table["urban_form_score"].where(rows["ranked"])
    table.loc[table.index.difference(quotable(rows).index), open_space.COLUMNS] = float("nan")

    has_streets, has_spaces = rows["street_density"].notna(), table["open_space_pct"].notna()
    notes = {
        _("The street figures are an audit's estimates."): rows["is_estimate"],
        _("No open space is mapped here."): has_streets & rows["open_space_pct"].isna(),
        _("Open space is potential, as nobody has validated the map's."): has_spaces & is_potential(content),
        _("No people or buildings are known here, so access has no figure."): has_spaces
        & rows["open_space_access_pct"].isna(),
    }
    note = rows["trust_reason"].where(rows["trust"] != GOOD, "")
    for text, applies in notes.items():
        note = note.mask(applies, note + " " + text)
    words = {"band": rows["band"].where(rows["ranked"]).map(_, na_action="ignore"), "trust": shown_trust(rows).map(_)}
    table = table.astype({"population": "Int64"}).assign(**words, note=note.str.strip())
    return rows[["area_id", "name"]].join(table)
