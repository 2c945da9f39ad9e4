"""Turns each schema of a file of lines into OSM's tags, so that nothing else need know where a map came from."""
