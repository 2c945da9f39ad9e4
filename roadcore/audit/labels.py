"""What reviewers and auditors have said of a place's imagery, as labels that a model can learn."""

import geopandas as gpd
import numpy as np
import shapely

from roadcore.audit.plots import current_plots
from roadcore.geo import WGS84, project
from roadcore.review.history import read_history
from roadcore.store.runs import Run

_LABEL_OF = {("new", "accepted"): "street", ("new", "rejected"): "no street", ("not_seen", "accepted"): "no street"}


def reviewed_labels(run: Run) -> gpd.GeoDataFrame:
    """Return shapes in degrees, from a run's output folder, each with a `label`.

    Lines are `street` or `no street`. An audit's polygons are `checked plot`, whose streets are all among the lines, or
    else just `plot`.
    """
    history = read_history(run.out)
    verdicts = [own for own in history.verdicts().values() if (own.kind, own.status) in _LABEL_OF]
    lines = [(_LABEL_OF[own.kind, own.status], own.coordinates) for own in verdicts]
    for correction in history.corrections():
        standing = [own for own in lines if own[1] not in {gone.coordinates for gone in correction.removed}]
        lines = standing + [("no street", gone.coordinates) for gone in correction.removed]
        lines += [("street", drawn.coordinates) for drawn in correction.drawn]
    rows: list[tuple[str, shapely.Geometry]] = [(label, shapely.LineString(points)) for label, points in lines]
    for plot in current_plots(run):
        shape = project(plot.shape, run.manifest["crs"], WGS84)
        rows.append(("checked plot" if plot.has_sound_check else "plot", shape))
        if plot.check and plot.has_sound_check:
            found = shapely.intersection(
                np.array([shapely.LineString(own.coordinates) for own in plot.check.lines], object), shape
            )
            rows += [("street", part) for part in shapely.get_parts(found) if part.length]
    return gpd.GeoDataFrame(rows, columns=["label", "geometry"], geometry="geometry", crs=WGS84)
