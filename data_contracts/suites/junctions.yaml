# One row for each point of the streets where three or more lines end. junctions.py works out the columns.
name: junctions
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "plain_is_counted", value_set: [true]}
    meta: {rule: plain_is_counted}
    description: A plain junction of two-way streets, with no other near it, is an intersection.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "clear_is_counted", value_set: [true]}
    meta: {rule: clear_is_counted}
    description: Wherever streets clearly meet, there is an intersection within 100 m.
