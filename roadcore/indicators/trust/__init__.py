"""How far each figure can be trusted. It is `good` only where an independent witness bears it out.

`witness`, `copies`, `topology` and `settlement` look for what speaks against a network, and mark where they find it.
`signs` sums those marks over any areas, `doubts` holds the rules that read the signs, and `verdicts` turns the doubts
into the columns of a table. `places` gathers the marks behind each doubt into a layer.
"""
