"""The road surface as polygons, rebuilt from centerlines and widths. `surface.carriageway` is the entry point."""
