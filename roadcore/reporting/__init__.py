"""The report, the workbook and the comparison of places and years."""
