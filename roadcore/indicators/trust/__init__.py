"""How far each figure can be trusted. It is `good` only where an independent witness bears it out.

`witness` and `marks` find the places that speak against a network. `signs` sums them over any areas, `doubts` holds the
rules that read those sums, and `verdicts` turns the doubts into the columns of a table and a layer of places.
"""
