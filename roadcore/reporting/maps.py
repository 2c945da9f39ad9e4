"""Maps of areas as SVG paths, and the colours of scores."""

import geopandas as gpd
import numpy as np
import shapely

from roadcore.indicators.land.stage import ALONG_STREETS, BETWEEN_PARCELS, PASSAGE
from roadcore.indicators.scores import BANDS
from roadcore.translation import N_

BAND_COLOURS = dict(
    zip(
        (name for _floor, name in BANDS),
        ("#1b6f5c", "#4da58b", "#abd6c3", "#f3dcae", "#e2a060", "#b5563b"),
        strict=True,
    )
)
NO_DATA_COLOUR = "#dcdedb"
LAND_KINDS = {
    BETWEEN_PARCELS: (N_("measured between parcels"), (20, 110, 200)),
    ALONG_STREETS: (N_("by right of way or allowance"), (235, 130, 20)),
    PASSAGE: (N_("gaps with no known street"), (190, 40, 150)),
}
"""Each kind of street land, with its name and its colour."""
SIDE = 600


def svg_paths(areas: gpd.GeoDataFrame) -> tuple[list[str], float, float]:
    """Return each area's path in a box whose longer side is `SIDE`, and the box's width and height."""
    left, bottom, right, top = areas.total_bounds
    scale = SIDE / max(right - left, top - bottom, 1e-9)
    shapes = shapely.simplify(
        shapely.transform(areas.geometry.to_numpy(), lambda xy: (xy - (left, top)) * (scale, -scale)), 0.4
    )
    paths = [
        "".join(
            "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring.coords) + "Z"
            for ring in shapely.get_rings(shapely.get_parts(shape))
        )
        for shape in shapes
    ]
    return paths, float(np.ceil((right - left) * scale)), float(np.ceil((top - bottom) * scale))
