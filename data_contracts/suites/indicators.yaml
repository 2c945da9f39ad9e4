# One row for each area.
# Columns that the output itself lacks are worked out in facts.py.
name: indicators
expectations:
  - type: expect_table_row_count_to_be_between
    kwargs: {min_value: 1}
    meta: {rule: not_empty}
    description: There is at least one area.
  - type: expect_table_columns_to_match_set
    kwargs: {column_set: ["area_id", "name", "area_km2", "coverage", "street_km", "intersections", "street_density", "intersection_density", "carriageway_pct", "land_allocated_pct", "intersection_density_score", "street_density_score", "land_allocated_score", "urban_form_score", "band"], exact_match: false}
    meta: {rule: columns}
    description: The documented columns are present.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "area_id"}
    meta: {rule: area_id_present}
    description: Every row has a area_id.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "name"}
    meta: {rule: name_present}
    description: Every row has a name.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "area_km2"}
    meta: {rule: area_km2_present}
    description: Every row has a area_km2.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "coverage"}
    meta: {rule: coverage_present}
    description: Every row has a coverage.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "street_km"}
    meta: {rule: street_km_present}
    description: Every row has a street_km.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "intersections"}
    meta: {rule: intersections_present}
    description: Every row has a intersections.
  - type: expect_column_values_to_be_unique
    kwargs: {column: "area_id"}
    meta: {rule: area_id_unique}
    description: No area_id is repeated.
  - type: expect_column_values_to_be_between
    kwargs: {column: "coverage", min_value: 0, max_value: 1}
    meta: {rule: coverage_range}
    description: Coverage is a share.
  - type: expect_column_max_to_be_between
    kwargs: {column: "coverage", min_value: 0, strict_min: true}
    meta: {rule: something_covered}
    description: Some area is covered by a source.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "figures_where_covered", value_set: [true]}
    meta: {rule: figures_where_covered}
    description: A covered area has every figure, and an uncovered one has none.
  - type: expect_column_values_to_be_between
    kwargs: {column: "sizeable_street_density", min_value: 0, max_value: 120}
    meta: {rule: street_density_range}
    description: An area of 5 hectares or more has at most 120 km of street per km².
  - type: expect_column_values_to_be_between
    kwargs: {column: "sizeable_intersection_density", min_value: 0, max_value: 2000}
    meta: {rule: intersection_density_range}
    description: An area of 5 hectares or more has at most 2,000 intersections per km².
  - type: expect_column_values_to_be_between
    kwargs: {column: "carriageway_pct", min_value: 0, max_value: 100}
    meta: {rule: carriageway_pct_range}
    description: carriageway_pct is between 0 and 100.
  - type: expect_column_values_to_be_between
    kwargs: {column: "land_allocated_pct", min_value: 0, max_value: 100}
    meta: {rule: land_allocated_pct_range}
    description: land_allocated_pct is between 0 and 100.
  - type: expect_column_values_to_be_between
    kwargs: {column: "urban_form_score", min_value: 0, max_value: 100}
    meta: {rule: urban_form_score_range}
    description: urban_form_score is between 0 and 100.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "land_holds_carriageway", value_set: [true]}
    meta: {rule: land_holds_carriageway}
    description: Land allocated to streets is at least the carriageway.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "street_km_agrees", value_set: [true]}
    meta: {rule: street_km_agrees}
    description: street_km is what the streets layer has in the area.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "intersections_agree", value_set: [true]}
    meta: {rule: intersections_agree}
    description: intersections is what that layer has in the area.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "carriageway_agrees", value_set: [true]}
    meta: {rule: carriageway_agrees}
    description: carriageway_pct is what the surface layer has in the area.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "densities_agree", value_set: [true]}
    meta: {rule: densities_agree}
    description: Densities are the totals over the covered ground.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "scores_agree", value_set: [true]}
    meta: {rule: scores_agree}
    description: Scores and band follow from the figures.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "matches_areas_layer", value_set: [true]}
    meta: {rule: matches_areas_layer}
    description: The table and the areas layer list the same areas.
