"""The resolution at which imagery is kept and read for detail, such as kerbs."""

FINEST_M = 0.5
_PLAIN_M = 1.0
_FINE_SOURCE_M = 0.8


def detail_pixel_m(source_pixel_m: float) -> float:
    """Return the pixel size at which to look for kerbs: 0.5 m in imagery finer than 0.8 m, and otherwise 1 m.

    >>> [detail_pixel_m(size) for size in (0.15, 0.6, 0.8, 2.0)]
    [0.5, 0.5, 1.0, 1.0]
    """
    return FINEST_M if source_pixel_m < _FINE_SOURCE_M else _PLAIN_M
