# The streets against their sources, and the imagery against the map. sources.py works out the columns.
name: sources
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_a_source", value_set: [true]}
    meta: {rule: has_a_source}
    description: Each counted street lies on the mapped street or the detected line that it is said to come from.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "is_counted", value_set: [true]}
    meta: {rule: is_counted}
    description: Each mapped street, each sure or accepted new road, and with no map each detected line, is among the streets.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "not_doubled", value_set: [true]}
    meta: {rule: not_doubled}
    description: No road from the imagery is counted on top of a mapped street.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "on_road", value_set: [true]}
    meta: {rule: on_road}
    description: Detected lines lie where the stored probability shows road.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "measured_in_view", value_set: [true]}
    meta: {rule: measured_in_view}
    description: A width is said to be measured only on ground that the imagery shows.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "proposed_in_view", value_set: [true]}
    meta: {rule: proposed_in_view}
    description: A change is proposed only on ground that the imagery shows.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_pixels", value_set: [true]}
    meta: {rule: has_pixels}
    description: The covered ground is the ground for which there are valid pixels.
