"""Says which classes of a map's ways are counted as streets, and which are left out."""

from difflib import get_close_matches

import geopandas as gpd

from roadcore.errors import InputError
from roadcore.notes import understood, warn
from roadcore.settings import Indicators
from roadcore.sources.maps.ways import OSM_CLASSES, is_street
from roadcore.text import listed

_NOTABLE_SHARE = 0.02
"""Ways of unknown classes get a warning from this share of the length. OSM always has a few."""


def describe_classes(ways: gpd.GeoDataFrame, settings: Indicators, *, needs_streets: bool) -> None:
    """Tell the user how much of each class of ways is counted, and how much is left out.

    The ways are in a metric CRS. Street classes that name nothing are refused and, with `needs_streets`, so is a map
    with no street.
    """
    roads = ways[ways["highway"].notna()]
    street = is_street(roads, settings)
    km = roads.length / 1000
    kept, left = (km[flags].groupby(roads["highway"]).sum().sort_values(ascending=False) for flags in (street, ~street))
    present = list(roads["highway"].value_counts().index)
    named = {name.strip().lower() for name in settings.street_classes}
    _check_named(named, present)
    if kept.empty and needs_streets:
        raise InputError(
            f"None of the ways is a street; their classes are {listed(present, 10)}. Set indicators.street_classes."
        )
    for title, lengths in (("Counted as streets", kept), ("Left out, as not streets", left)):
        if not lengths.empty:
            understood(
                "osm", f"{title}: {listed((f'{kind} {length:,.1f} km' for kind, length in lengths.items()), 12)}."
            )
    strange = left[~left.index.isin(OSM_CLASSES)]
    if strange.sum() > _NOTABLE_SHARE * km.sum() and named <= OSM_CLASSES:
        warn(
            f"{strange.sum():,.1f} km of lines are left out, as their classes are unknown: {listed(strange.index)}. "
            "If they are streets, add them to indicators.street_classes, or to columns.classes."
        )


def _check_named(named: set[str], present: list[str]) -> None:
    """Refuse a class that names nothing. One of a city's own, among others that are there, may just lie elsewhere."""
    unknown = sorted(named - OSM_CLASSES - set(present))
    problem = f"indicators.street_classes names {listed(unknown)}, but the classes here are: {listed(present, 30)}."
    is_misspelt = any(get_close_matches(name, set(present) - named, cutoff=0.8) for name in unknown)
    if unknown and (is_misspelt or len(unknown) == len(named - OSM_CLASSES)):
        raise InputError(f"{problem} Correct the setting.")
    if unknown:
        warn(problem)
