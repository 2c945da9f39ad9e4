# Each figure beside its value in the last published run of the same ground. A failure holds the run.
# Columns that the output itself lacks are worked out in drift.py.
name: drift
expectations:
  - type: expect_table_row_count_to_be_between
    kwargs: {min_value: 1}
    meta: {rule: something_compared}
    description: Some figure was set beside its last value.
  - type: expect_column_pair_values_a_to_be_greater_than_b
    kwargs: {column_A: "allowed_change", column_B: "change", or_equal: true}
    meta: {rule: plausible_change}
    description: No figure has moved implausibly since the last published run.
