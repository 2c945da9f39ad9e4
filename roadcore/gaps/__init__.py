"""`repair_gaps`: one of the `methods` draws a path across each of the `candidates`. Then `false_roads` go."""
