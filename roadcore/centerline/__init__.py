"""`centerlines`: the `skeleton` settles what meets what, and `fast_marching` moves it to the middle of the road."""
