"""The network that is counted: the base streets, and the new roads that are sure enough or were accepted."""

import geopandas as gpd

from roadcore.arrays import Array
from roadcore.changes.conflate import conflate
from roadcore.gaps.lengths import with_repairs
from roadcore.settings import Changes
from roadcore.width.estimates import WIDTH_COLUMNS

_CARRIED = ["change_id", "source", "confidence", *WIDTH_COLUMNS, "width_source", "geometry"]


def roads_to_count(changes: gpd.GeoDataFrame, settings: Changes) -> gpd.GeoDataFrame:
    """Return each new road that was accepted, or that is undecided and of `count_from` confidence."""
    accepted = changes["status"] == "accepted"
    sure = changes["status"].isin(["open", "unsure"]) & (changes["confidence"] >= settings.count_from)
    return changes.loc[(changes["kind"] == "new") & (accepted | sure), _CARRIED]


def counted_streets(
    base: gpd.GeoDataFrame, changes: gpd.GeoDataFrame, gaps: Array, settings: Changes
) -> gpd.GeoDataFrame:
    """Join the `roads_to_count` to the `base` streets."""
    return with_repairs(conflate(base, roads_to_count(changes, settings)), gaps)
