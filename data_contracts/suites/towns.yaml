# One row for each town of a country, and one for the total. Each town's own run is judged by the other suites.
# The columns are worked out in towns.py.
name: towns
expectations:
  - type: expect_column_values_to_be_unique
    kwargs: {column: "area_id"}
    meta: {rule: id_unique}
    description: No two towns have one id.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "follows_from_its_run", value_set: [true]}
    meta: {rule: follows_from_its_run}
    description: A town has its own run's figures, or none and the reason. The total is the sum of the towns.
  - type: expect_column_values_to_be_in_set
    kwargs: {column: "has_its_outline", value_set: [true]}
    meta: {rule: has_its_outline}
    description: Each town is in the areas layer, and is as large there as its row says.
