# One row for each area, one for the total, and one for each cell of the grid.
# Columns that the output itself lacks are worked out in figures.py and trust.py.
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
    description: The column area_id has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "name"}
    meta: {rule: name_present}
    description: The column name has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "area_km2"}
    meta: {rule: area_km2_present}
    description: The column area_km2 has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "coverage"}
    meta: {rule: coverage_present}
    description: The column coverage has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "street_km"}
    meta: {rule: street_km_present}
    description: The column street_km has no empty cell.
  - type: expect_column_values_to_not_be_null
    kwargs: {column: "intersections"}
    meta: {rule: intersections_present}
    description: The column intersections has no empty cell.
  - type: expect_column_values_to_be_unique
    kwargs: {column: "own_id"}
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
    description: Land allocated to streets is at least the carriageway, unless parcels bound it.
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
    description: Densities are the totals over the covered area.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "scores_agree", value_set: [true]}
    meta: {rule: scores_agree}
    description: Scores and band follow from the figures.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "matches_areas_layer", value_set: [true]}
    meta: {rule: matches_areas_layer}
    description: The tables, the areas layer and the manifest give the same figures.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "ground_agrees", value_set: [true]}
    meta: {rule: ground_agrees}
    description: The area and its coverage are those of its shape.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "surface_follows_widths", value_set: [true]}
    meta: {rule: surface_follows_widths}
    description: The surface is as large as the streets' widths make it.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "land_agrees", value_set: [true]}
    meta: {rule: land_agrees}
    description: Land allocated and street area are those of the street land, and what the streets' land widths make.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "interval_agrees", value_set: [true]}
    meta: {rule: interval_agrees}
    description: The interval on land allocated follows from the streets' intervals.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "widths_agree", value_set: [true]}
    meta: {rule: widths_agree}
    description: The km in each width class, and the share that was measured, are the streets layer's.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "people_agree", value_set: [true]}
    meta: {rule: people_agree}
    description: Population and economic density follow from the counts, and the total's counts from the areas'.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "cells_hold_the_people", value_set: [true]}
    meta: {rule: cells_hold_the_people}
    description: The people in the grid's cells add up to those of the areas.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "in_urban_extent", value_set: [true]}
    meta: {rule: in_urban_extent}
    description: Where there is an urban extent, every area and cell lies inside it.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "sources_agree", value_set: [true]}
    meta: {rule: sources_agree}
    description: The rows for the map alone and the imagery alone fit those sources' own lines.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "grid_is_whole", value_set: [true]}
    meta: {rule: grid_is_whole}
    description: The grid's cells hold all the covered ground, once.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "trust_is_stated", value_set: [true]}
    meta: {rule: trust_is_stated}
    description: Each row has a trust and a reason, and is no more trusted than its weakest figure.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "trust_is_earned", value_set: [true]}
    meta: {rule: trust_is_earned}
    description: A figure is good only on covered ground, and where a second source, an audit or rights of way confirm it.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "poor_where_uncovered", value_set: [true]}
    meta: {rule: poor_where_uncovered}
    description: Barely covered ground is poor.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "doubts_are_named", value_set: [true]}
    meta: {rule: doubts_are_named}
    description: A row that is not good has codes and advice, and each place in doubt belongs to a row.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "estimates_are_sound", value_set: [true]}
    meta: {rule: estimates_are_sound}
    description: An audit's estimate lies within its interval, and rests on enough plots.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "open_space_agrees", value_set: [true]}
    meta: {rule: open_space_agrees}
    description: Open space is that of its layer, and public space is that and the street land, with no ground counted twice.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "open_country_agrees", value_set: [true]}
    meta: {rule: open_country_agrees}
    description: An area as it was drawn holds the part that was counted and its open country.
