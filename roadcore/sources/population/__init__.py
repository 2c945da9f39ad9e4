"""Where people live: population rasters, their sums in any shape, and the urban extent that is drawn from them."""
