"""From road probability to a graph of centerlines.

`extract.extract_centerlines` is the entry point. `thinning` finds which junctions are connected, `fast_marching`
moves each stretch to the middle of its road, and `clean` removes what thinning makes up. `marching` finds least-time
paths, for gap repair and tracing too.
"""
