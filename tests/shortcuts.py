"""Stand-ins for the two slowest fixed costs of a run, for the many tests that are about neither.

Great Expectations takes two seconds to judge even an empty table, and the report's maps take one. With these, the same
facts are judged by the same suites in plain pandas, and the maps are blank. The `whole_runs` fixture turns them off.
The contracts' own tests always have the real judge, and one of them checks that both agree on every rule.
"""

from data_contracts import check, expectations
from roadcore.reporting import report_page


def _broken_rows(kind, table, column=None, **given):
    """The rows that break a rule. A rule about the whole table gives one empty name if it is broken."""
    low, high = given.get("min_value", -float("inf")), given.get("max_value", float("inf"))
    if kind == "expect_table_row_count_to_be_between":
        return [""] * (len(table) < low)
    if kind == "expect_table_columns_to_match_set":
        return [f"no column {name}" for name in given["column_set"] if name not in table]
    if kind == "expect_column_pair_values_a_to_be_greater_than_b":
        return list(table.index[table[given["column_A"]] < table[given["column_B"]]])
    if column not in table:
        return [""]
    values = table[column].dropna()
    if kind == "expect_column_values_to_not_be_null":
        return list(table.index[table[column].isna()])
    if kind == "expect_column_max_to_be_between":
        return [""] * (not len(values) or not values.max() > low)
    holds = {
        "expect_column_values_to_be_unique": lambda: ~values.duplicated(keep=False),
        "expect_column_values_to_be_in_set": lambda: values.isin(given["value_set"]),
        "expect_column_values_to_be_between": lambda: values.between(low, high),
    }[kind]()
    return list(values.index[~holds])


def check_with_pandas(suite, table):
    verdicts = []
    for rule in expectations.rules_of(suite):
        rows = tuple(map(str, _broken_rows(rule["type"], table, **rule["kwargs"])))
        verdicts.append(
            check.RuleResult(suite, rule["meta"]["rule"], rule["description"], not rows, len(rows), rows[:20])
        )
    return verdicts


def _blank_map(*_, **__):
    return "data:,"


SHORTCUTS = [
    (check, "check_table", check_with_pandas),
    (report_page, "score_map", _blank_map),
    (report_page, "street_map", _blank_map),
    (report_page, "land_map", _blank_map),
    (report_page, "plot_map", _blank_map),
]
REAL = [(module, name, getattr(module, name)) for module, name, _ in SHORTCUTS]
