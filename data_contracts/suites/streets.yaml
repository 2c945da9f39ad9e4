# The counted network. It may be empty only if the indicators, which are checked against it, say so.
# Columns that the output itself lacks are worked out in facts.py.
name: streets
expectations:
  - type: expect_table_columns_to_match_set
    kwargs: {column_set: ["street_id", "length_m", "width_m", "width_source", "source", "confidence", "divided", "osm_id"], exact_match: false}
    meta: {rule: columns}
    description: The documented columns are present.
  - type: expect_column_values_to_be_unique
    kwargs: {column: "street_id"}
    meta: {rule: street_id_unique}
    description: No street_id is repeated.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "length_m"}
    meta: {rule: length_m_present}
    description: The column length_m has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "width_m"}
    meta: {rule: width_m_present}
    description: The column width_m has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "width_source"}
    meta: {rule: width_source_present}
    description: The column width_source has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "source"}
    meta: {rule: source_present}
    description: The column source has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "confidence"}
    meta: {rule: confidence_present}
    description: The column confidence has no empty cell.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "valid_geometry", value_set: [true]}
    meta: {rule: valid_geometry}
    description: Each geometry is one valid line with a length.
  - type: expect_column_values_to_be_between
    kwargs: {column: "width_m", min_value: 0.2, max_value: 80}
    meta: {rule: width_m_range}
    description: Widths are between 0.2 and 80 m.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "width_in_interval", value_set: [true]}
    meta: {rule: width_in_interval}
    description: Each width lies in its own interval.
  - type: expect_column_values_to_be_between
    kwargs: {column: "confidence", min_value: 0, max_value: 1}
    meta: {rule: confidence_range}
    description: Confidence is between 0 and 1.
  - type: expect_column_values_to_be_between
    kwargs: {column: "length_error_m", max_value: 0.01}
    meta: {rule: length_agrees}
    description: length_m is the length of the geometry.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "source", value_set: ["osm", "file", "detected", "traced", "drawn"]}
    meta: {rule: source_known}
    description: The source is a documented one.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "width_source", value_set: ["blend", "cross_section", "distance_field", "self_similarity", "ring_descriptor", "neighbours", "survey", "reviewer", "earlier_imagery", "lanes", "tag", "class", "second_map"]}
    meta: {rule: width_source_known}
    description: The width_source is a documented one.
  - type: expect_column_values_to_be_between
    kwargs: {column: "divided", min_value: 0, max_value: 2}
    meta: {rule: divided_range}
    description: The divided share is between 0 and 1, or up to 2 for a side lane.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "divided"}
    meta: {rule: divided_present}
    description: The column divided has no empty cell.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "ends_shared_exactly", value_set: [true]}
    meta: {rule: ends_shared_exactly}
    description: Lines that meet share their end coordinates exactly.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "cut_at_junctions", value_set: [true]}
    meta: {rule: cut_at_junctions}
    description: No line runs through the end of another.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "not_repeated", value_set: [true]}
    meta: {rule: not_repeated}
    description: No line is there twice.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "divided_is_plausible", value_set: [true]}
    meta: {rule: divided_is_plausible}
    description: A street counts for less than its length only beside another, and carriageways of one name do.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_surface", value_set: [true]}
    meta: {rule: has_surface}
    description: Every street in the open lies on the surface.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "land_width_follows", value_set: [true]}
    meta: {rule: land_width_follows}
    description: Each street's width of land follows from its stated source, and lies within its interval.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_street_land", value_set: [true]}
    meta: {rule: has_street_land}
    description: Between parcels, the ground across each street is street land.
