"""Carriageway width, from kerb to kerb, with an interval.

`measure.with_widths` is the entry point. It cuts straightened `strips` along each line, reads them by one of the
`methods`, and blends the result with the widths of the neighbouring stretches and with the `fallback` that the map's
tags suggest. `calibrate` then scales all widths to a few surveyed ones.
"""
