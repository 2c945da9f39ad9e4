"""The routes by which a map shows where things are: the areas' outlines, and a search by name or by coordinates."""

import re
from functools import lru_cache
from typing import Annotated, Any, cast

import numpy as np
import pandas as pd
import shapely
from fastapi import APIRouter, Query

from roadcore.dashboard.lookup import Finished
from roadcore.dashboard.view import points_of
from roadcore.geo import WGS84, project_xy
from roadcore.review.current import stored_layer
from roadcore.store.runs import Run
from roadcore.text import folded

router = APIRouter(prefix="/api")
_OUTLINE_DETAIL, _FINEST_M = 20_000, 0.5
"""Outlines are simplified to one part in this many of all the areas' width."""
_MOST_RESULTS, _MOST_LINES = 8, 400
_COORDINATES = re.compile(r"\s*([-+]?\d+(?:\.\d+)?)\s*[,; ]\s*([-+]?\d+(?:\.\d+)?)\s*")
_MARK_M = 8


@router.get("/runs/{run_id}/areas")
def areas(run: Finished) -> list[dict[str, Any]]:
    """Return each area that has ground, with the rings of its outline and a place for its name."""
    layer = stored_layer(run, "areas")
    layer = layer[layer.area > 0]
    left, _, right, _ = layer.total_bounds
    outlines = layer.simplify(max((right - left) / _OUTLINE_DETAIL, _FINEST_M))
    return [
        {
            "area_id": area.area_id,
            "name": area.name,
            "has_figures": pd.notna(area.street_density),
            "rings": [points_of(ring) for ring in shapely.get_rings(shapely.get_parts(outline))],
            "label_at": points_of(shapely.maximum_inscribed_circle(cast(shapely.MultiPolygon, outline)))[0],
        }
        for area, outline in zip(layer.itertuples(), outlines, strict=True)
    ]


@router.get("/runs/{run_id}/search")
def search(run: Finished, text: Annotated[str, Query(max_length=200)]) -> list[dict[str, Any]]:
    """Return the areas and the streets whose names hold some text, or the place at a latitude and a longitude."""
    if (found := _COORDINATES.fullmatch(text)) and abs(float(found[1])) <= 90 and abs(float(found[2])) <= 180:
        xy = project_xy(np.array([[float(found[2]), float(found[1])]]), WGS84, run.manifest["crs"])
        rings = [points_of(shapely.Point(xy[0]).buffer(_MARK_M, quad_segs=3))] if np.isfinite(xy).all() else []
        return [{"kind": "place", "name": text.strip(), "lines": [ring]} for ring in rings]
    named, wanted = _named(run), folded(text)
    matches = named[named["folded"].str.contains(wanted, regex=False)]
    exact = matches[matches["folded"] == wanted]
    groups = list((exact if len(exact) else matches).groupby(["kind", "name"]))[:_MOST_RESULTS]
    return [
        {
            "kind": kind,
            "name": name,
            "lines": [points_of(line) for line in shapely.get_parts(rows["lines"])[:_MOST_LINES]],
        }
        for (kind, name), rows in groups
    ]


@lru_cache(maxsize=2)
def _named(run: Run) -> pd.DataFrame:
    own_areas, streets = stored_layer(run, "areas"), stored_layer(run, "streets")
    own_areas = own_areas[own_areas.area > 0]
    parts = [
        pd.DataFrame({"kind": "area", "name": own_areas["name"], "lines": own_areas.boundary.to_numpy()}),
        *(
            pd.DataFrame({"kind": "street", "name": streets[key], "lines": streets.geometry.to_numpy()})
            for key in ("name", "ref")
        ),
    ]
    named = pd.concat(parts).dropna(subset="name")
    return named.assign(folded=named["name"].map({name: folded(name) for name in named["name"].unique()}).astype("str"))
