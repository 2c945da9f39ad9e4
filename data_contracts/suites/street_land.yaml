# The land allocated to streets.
# Columns that the output itself lacks are worked out in land.py.
name: street_land
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "valid_geometry", value_set: [true]}
    meta: {rule: valid_geometry}
    description: Each geometry is one valid polygon with an area.
  - type: expect_column_values_to_be_between
    kwargs: {column: "overlap_m2", max_value: 1}
    meta: {rule: no_overlap}
    description: Polygons do not overlap, so no land counts twice.
  - type: expect_column_values_to_be_between
    kwargs: {column: "share_in_parcels", max_value: 0.005}
    meta: {rule: outside_parcels}
    description: Land that was measured between parcels lies in none of them.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_street", value_set: [true]}
    meta: {rule: has_street}
    description: Land between parcels lies along a street, unless it is a passage.
