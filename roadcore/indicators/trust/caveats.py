"""Warnings about a run as a whole: the age of its sources, and how far they reach."""

from collections.abc import Iterator

import geopandas as gpd
import pandas as pd
from shapely.geometry.base import BaseGeometry

from roadcore.indicators.trust.levels import FULLY_COVERED

_MAP_REACHES_IMAGERY = 0.85


def date_warnings(imagery_dates: list[str], osm_date: str | None) -> Iterator[str]:
    """Warn if the imagery, whose dates are sorted, may be older than the map."""
    if not imagery_dates:
        yield "The imagery is undated (see --imagery-date). If it is older than the map, changes may be out of date."
    elif osm_date and (oldest := imagery_dates[0]) < osm_date[: len(oldest)]:
        yield f"The imagery ({oldest}) is older than the map ({osm_date}): the map may be right where they differ."


def coverage_warnings(
    areas: pd.DataFrame, changes: gpd.GeoDataFrame, covered: BaseGeometry, mapped: BaseGeometry
) -> Iterator[str]:
    """Yield warnings of areas that are covered in part, of roads proposed beyond the map, and of no streets.

    Args:
        areas: A run's rows of indicators.
        changes: Its proposed changes.
        covered: The ground that its sources show.
        mapped: The ground that its map is complete for.
    """
    if partial := int(((areas["coverage"] < FULLY_COVERED) & (areas["area_km2"] > 0)).sum()):
        yield f"{partial} of {len(areas)} areas are not fully covered. Their figures are for the covered part only."
    new = changes[(changes["kind"] == "new") & (changes["status"] == "open")]
    share = (mapped & covered).area / covered.area
    if share < _MAP_REACHES_IMAGERY and not new.intersects(mapped).all():
        yield (
            f"The map reaches only {share:.0%} of the imagery. If it was cut short, roads proposed beyond it may be "
            "mapped already."
        )
    if not areas["street_km"].any():
        yield "No street was found. Look at preview.png, and check the bands and the pixel size."
