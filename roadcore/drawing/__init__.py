"""Shapes drawn as pictures and as masks."""
