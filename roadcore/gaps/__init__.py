"""Mends the detected network: joins roads that trees or shadows have broken, and removes lines that are not roads.

`repair.repair_gaps` finds `candidates` ahead of each dead end, and has one of the `methods` draw and judge a path
across each: `geodesic`, `tensor_voting` or `completion`. `false_roads.remove_false_roads` runs after it.
"""
