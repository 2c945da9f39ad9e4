"""Lays a map on the imagery: as a whole, and street by street."""
