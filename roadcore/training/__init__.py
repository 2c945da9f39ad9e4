"""Trains the networks, and adapts the road network to a place."""
