# One point for each intersection.
# Columns that the output itself lacks are worked out in junctions.py.
name: intersections
expectations:
  - type: expect_table_columns_to_match_set
    kwargs: {column_set: ["streets", "nodes"], exact_match: false}
    meta: {rule: columns}
    description: The documented columns are present.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "streets"}
    meta: {rule: streets_present}
    description: The column streets has no empty cell.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "valid_geometry", value_set: [true]}
    meta: {rule: valid_geometry}
    description: Each geometry is a point.
  - type: expect_column_values_to_be_between
    kwargs: {column: "streets", min_value: 3}
    meta: {rule: streets_range}
    description: Three or more streets meet.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "at_junction", value_set: [true]}
    meta: {rule: at_junction}
    description: Each lies at, or amid, junction nodes of the streets.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "counted_once", value_set: [true]}
    meta: {rule: counted_once}
    description: No junction is counted twice, and junctions that a short street links are one.
