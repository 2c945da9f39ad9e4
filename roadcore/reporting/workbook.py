"""The indicator tables as a workbook."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font, NamedStyle, PatternFill
from openpyxl.utils import get_column_letter

_WIDEST = 70
_LEFT = Alignment(horizontal="left")
_WRAPPED = Alignment(wrap_text=True, vertical="top")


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
