"""`segment`: our `network`, `region_merging` or a `patch_network` works on `tiles`, which make a `mosaic`."""

import os

# torch allocates each layer's output afresh. With huge pages, a forward pass on a CPU takes about 30% less time.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
