"""`compute_indicators`: street length, `intersections` and `land` go into a `table`, with its `trust`."""
