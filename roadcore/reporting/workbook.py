"""The sheets of the report's workbook. The first two are for readers, and the others have the stored columns."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font, NamedStyle, PatternFill
from openpyxl.utils import get_column_letter

from roadcore.indicators import open_space
from roadcore.indicators.trust.levels import POOR
from roadcore.indicators.trust.verdicts import shown_trust
from roadcore.reporting.content import Content
from roadcore.reporting.labels import ESTIMATE_COLUMNS, FOR_READERS, LABELS, label
from roadcore.reporting.public_space import quotable, reporting_sheet
from roadcore.reporting.summary import data_date, in_rank_order, with_rank
from roadcore.translation import ENGLISH, _, day, ngettext, speaking, spoken

_STREET_FIGURES = {
    "intersection_density": "intersection_density",
    "street_density": "street_density",
    "land_allocated_pct": "land_allocated",
}
"""Each figure's column, and the stem of the columns of its score and its trust."""
_AMOUNTS = ("area_km2", "coverage", "street_km", "intersections", "street_area_km2")
_OTHER_DENSITIES = ("population_density", "economic_density")
_HIDDEN_UNLESS_RANKED = ("band", "urban_form_score", *(f"{stem}_score" for stem in _STREET_FIGURES.values()))
_WIDEST = 70
_LEFT = Alignment(horizontal="left")
_WRAPPED = Alignment(wrap_text=True, vertical="top")


def report_sheets(content: Content) -> dict[str, pd.DataFrame]:
    """Return the sheets that have any row, by name."""
    front = {
        _("Summary"): _summary(content),
        _("Ranking"): _for_reading(pd.concat([in_rank_order(content.areas), content.total]), content),
    }
    with speaking(ENGLISH):
        stored = {
            "SDG 11.7.1": reporting_sheet(content),
            "Areas": _beside_estimates(with_rank(content.counted), with_rank(content.areas)),
            "All areas": _beside_estimates(content.counted_total, content.total),
            "By source": content.run.table("indicators_by_source"),
            "Grid": pd.DataFrame(content.layers["grid"].drop(columns="geometry")),
            "Change": content.changes,
            "Sources": content.sources,
            "Contracts": content.contracts.assign(rows=content.contracts["rows"].str.join("; ")),
            "Notes": _notes(content),
        }
    return {name: sheet for name, sheet in (front | stored).items() if len(sheet)}


def _beside_estimates(counted: pd.DataFrame, shown: pd.DataFrame) -> pd.DataFrame:
    """Give counted rows the rank and the trust that they have everywhere else, and say which figures those are of."""
    counted = counted.drop(columns="ranked")
    if not shown["is_estimate"].any():
        return counted
    verdicts = counted.columns.intersection(["rank", *counted.filter(regex="^trust$|_trust$|^trust_codes$")])
    words = "Counts. The rank and the trust are those of the audit's estimates, in the columns that end in _estimate."
    return counted.assign(
        **{name: shown[name] for name in verdicts},
        **{f"{name}_of_counts": counted[name] for name in verdicts},
        figures=shown["is_estimate"].map({True: words, False: "Counts."}),
    ).rename(columns={"trust_reason": "trust_reason_of_counts"})


def _summary(content: Content) -> pd.DataFrame:
    """Return the place's figures as numbers, each with its interval, its score and its trust, and then the words."""
    total, as_of = content.total.iloc[0], data_date(content.manifest)
    technical = _technical(content)
    if technical and not spoken().is_english:
        told = ngettext(
            "The sheet Notes has {count} technical note, in English.",
            "The sheet Notes has {count} technical notes, in English.",
            len(technical),
        )
        technical = [(_("Warning"), told)]
    rows: list[tuple[Any, ...]] = [
        (_("Place"), content.place),
        (_("Data as of"), day(as_of) if as_of else _("not stated")),
        *_figures(total),
        *((_("Summary"), sentence) for sentence in content.summary),
        (_("Trust"), _(total["trust"])),
        (_("Why"), total["trust_reason"]),
        *([(_("Warning"), content.standing)] if content.standing else []),
        *technical,
        (_("Run"), content.run.id),
        (_("Credit"), "; ".join(content.manifest["licences"])),
    ]
    headings = [_("Item"), _("Text"), _("From"), _("To"), _("Counted"), _("Score"), _("Trust")]
    padded = [row + (None,) * (len(headings) - len(row)) for row in rows]
    return pd.DataFrame(padded, columns=headings, dtype=object)


def _figures(total: pd.Series) -> list[tuple[Any, ...]]:
    """Return a row for each figure that may be quoted. An estimate has its interval and the count beside it."""
    score = total["urban_form_score"] if total["ranked"] else _("No overall score")
    rows: list[tuple[Any, ...]] = [
        (label("urban_form_score").heading, score, None, None, None, None, _(total["trust"]))
    ]
    for figure, stem in _STREET_FIGURES.items():
        trust = total[f"{stem}_trust"]
        if trust == POOR:
            cells: list[Any] = [_("Not reliable enough to quote"), None, None, None, None]
        elif total["is_estimate"]:
            parts = ("", "_estimate_low", "_estimate_high", "_counted")
            cells = [*(total[figure + part] for part in parts), total[f"{stem}_score"]]
        else:
            interval = (total.get(f"{stem}_{end}_pct") for end in ("low", "high"))
            cells = [total[figure], *interval, None, total[f"{stem}_score"]]
        rows.append((label(figure).heading, *cells, _(trust)))
    others = [figure for figure in _OTHER_DENSITIES if figure in total]
    rows += [(label(figure).heading, total[figure], None, None, None, total[f"{figure}_score"]) for figure in others]
    if len(quotable(total.to_frame().T)):
        rows += [(label(figure).heading, total[figure]) for figure in open_space.COLUMNS]
    amounts = _AMOUNTS if total["ranked"] else _AMOUNTS[:2]
    return rows + [(label(amount).heading, total[amount]) for amount in amounts if amount in total]


def _technical(content: Content) -> list[tuple[str, str]]:
    """Return the advice and the warnings, which are for whoever runs the job, and are always English."""
    advice = [("Advice", text) for text in content.total["trust_advice"].dropna()]
    return advice + [("Warning", text) for text in content.manifest["warnings"]]


def _for_reading(rows: pd.DataFrame, content: Content) -> pd.DataFrame:
    """Return rows under plain headings, the verdict first, with no street score for those that are not ranked."""
    rows = rows.reset_index(drop=True)
    rows = rows.assign(**{name: rows[name].where(rows["ranked"]) for name in _HIDDEN_UNLESS_RANKED})
    rows = rows.assign(trust=shown_trust(rows))
    for words in ("band", "trust", "audit_state", *rows.filter(regex="_trust$")):
        if words in rows:
            rows[words] = rows[words].map(_, na_action="ignore")
    if "audit_note" in rows and not spoken().is_english:
        notes = " ".join(content.audit.notes) if content.audit else ""
        rows["audit_note"] = [notes if area_id == "all" else None for area_id in rows["area_id"]]
    columns = [name for name in (*FOR_READERS, *ESTIMATE_COLUMNS) if name in rows] + list(rows.filter(like="km_width"))
    return rows[columns].rename(columns=lambda name: label(name).heading)


def _notes(content: Content) -> pd.DataFrame:
    notes = [("Run", content.run.id), ("Credit", "; ".join(content.manifest["licences"])), *_technical(content)]
    columns = [name for name in dict.fromkeys([*LABELS, *ESTIMATE_COLUMNS, *content.counted]) if name != "ranked"]
    meanings = [(name, label(name).meaning, label(name).heading) for name in columns]
    return pd.DataFrame([*((*note, "") for note in notes), *meanings], columns=["item", "meaning", "heading"])


def write_workbook(path: Path, sheets: Mapping[str, pd.DataFrame]) -> None:
    """Write one sheet for each table. Text is stored as text, never as a formula."""
    book = Workbook()
    book.remove(book.worksheets[0])
    font, fill = Font(bold=True, color="FFFFFF"), PatternFill("solid", fgColor="1B4D46")
    book.add_named_style(heading := NamedStyle("Heading", font=font, fill=fill, alignment=_WRAPPED))
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        is_mixed = [kind.name == "object" for kind in table.dtypes]
        for row, values in enumerate([list(table.columns), *table.astype(object).to_numpy().tolist()], 1):
            for column, value in enumerate(values, 1):
                if isinstance(value, str):
                    cell = sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("", value))
                    cell.data_type = "s"
                    if len(value) > _WIDEST:
                        cell.alignment = _WRAPPED
                elif pd.notna(value):
                    cell = sheet.cell(row, column, value)
                    if value % 1:
                        cell.number_format = "#,##0.00"
                    if is_mixed[column - 1]:  # a figure among words stays beside its name
                        cell.alignment = _LEFT
        for column, cell in enumerate(sheet[1], 1):
            cell.style = heading.name
            longest = max((len(value) for value in table.iloc[:, column - 1] if isinstance(value, str)), default=0)
            sheet.column_dimensions[get_column_letter(column)].width = min(
                max(len(str(cell.value)), longest) + 2, _WIDEST
            )
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", sheet.dimensions
    book.save(path)
