"""Lays a map on the imagery: as a whole, and street by street.

`offset.scene_offset` finds the one shift that a whole map needs, which every run applies. `streets.align_streets`
then moves each street to the middle of its road, for training samples: by its kerbs, or by `texture`.
"""
