"""From pixels to `probability`: the probability of road at each pixel, and what covers the ground.

`tiles.segment_tile` is the entry point. It runs one of three methods: our `network` (through `predict`),
`region_merging` or `patch_network`. `cover` finds vegetation, shadow and roofs, and `footprint` the ground that the
imagery covers.
"""

import os

# torch allocates each layer's output afresh. With huge pages, a forward pass on a CPU takes about 30% less time.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
