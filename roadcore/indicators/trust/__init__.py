"""How far each figure can be trusted. It is `good` only where an independent reference confirms it.

`agreement` and `marks` find the places that speak against a network. `metrics` sums them over any areas, `flags` holds
the rules that read those sums, and `verdicts` turns the flags into the columns of a table and a layer of places.
"""
