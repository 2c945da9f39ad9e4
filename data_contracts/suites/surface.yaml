# The carriageway.
# Columns that the output itself lacks are worked out in facts.py.
name: surface
expectations:
  - type: expect_table_columns_to_match_set
    kwargs: {column_set: ["area_m2"], exact_match: false}
    meta: {rule: columns}
    description: The documented columns are present.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "area_m2"}
    meta: {rule: area_m2_present}
    description: The column area_m2 has no empty cell.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "valid_geometry", value_set: [true]}
    meta: {rule: valid_geometry}
    description: Each geometry is one valid polygon with an area.
  - type: expect_column_values_to_be_between
    kwargs: {column: "overlap_m2", max_value: 0.1}
    meta: {rule: no_overlap}
    description: Polygons do not overlap, so junctions count once.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_street", value_set: [true]}
    meta: {rule: has_street}
    description: Each polygon lies along a street.
