"""Runs the work that the library cuts into blocks: as mapped tasks, with a cached result for each block."""
