"""`measure_widths`: `strips` are cut along each line, and `reading` them gives `estimates`, which are blended."""
