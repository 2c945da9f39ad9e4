# The sources, one row each.
# Columns that the output itself lacks are worked out in facts.py.
name: inputs
expectations:
  - type: expect_table_row_count_to_be_between
    kwargs: {min_value: 1}
    meta: {rule: not_empty}
    description: A run has at least one input.
  - type: expect_table_columns_to_match_set
    kwargs: {column_set: ["role", "source", "sha256"], exact_match: false}
    meta: {rule: columns}
    description: The documented columns are present.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "source"}
    meta: {rule: source_present}
    description: The column source has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "sha256"}
    meta: {rule: sha256_present}
    description: The column sha256 has no empty cell.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "role", value_set: ["imagery", "mask", "osm", "second_map", "areas", "table", "urban_extent", "water", "buildings", "population", "land_area", "parcels", "built_surface", "open_space", "published_cities"]}
    meta: {rule: role_known}
    description: The role is a documented one.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_crs", value_set: [true]}
    meta: {rule: has_crs}
    description: Every image has a CRS.
  - type: expect_column_values_to_be_between
    kwargs: {column: "imagery_pixel_m", min_value: 0.001, max_value: 3}
    meta: {rule: imagery_pixel_m_range}
    description: Imagery has pixels of 3 m or finer.
