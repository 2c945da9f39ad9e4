"""Steps that bring the map and the imagery together."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadcore.alignment.offset import scene_offset
from roadcore.changes.conflate import conflate as join_roads
from roadcore.changes.find import find_changes
from roadcore.changes.proposals import changes_frame, with_decisions
from roadcore.errors import InputError
from roadcore.graph.matching import share_near
from roadcore.graph.noding import node_ways
from roadcore.job import Job
from roadcore.pipeline.detect import with_repairs
from roadcore.pipeline.entries import Outputs, evidence_of, frame, scene_of, source_hash, step, value
from roadcore.segmentation.evidence import Evidence
from roadcore.sources.imagery.scene import Scene
from roadcore.sources.maps.ways import OsmMap, is_street
from roadcore.store.decisions import decisions_frame, read_decisions
from roadcore.store.runs import latest_run
from roadcore.width.calibrate import calibrate
from roadcore.width.measure import with_widths

_HULL_M = 100
_WIDTHS = ["width_m", "width_low_m", "width_high_m", "width_source"]


def align(job: Job, osm: Path, evidence: Path | None) -> Path:
    """Cut the map's streets at their junctions, and move the map by its offset from the imagery."""

    def make(_: Path) -> Outputs:
        found, crs = OsmMap.load(osm), value(osm, "about")["crs"]
        ways, offset = found.ways.to_crs(crs), (0.0, 0.0)
        street = is_street(ways, job.indicators)
        if not street.any() and evidence is None:
            classes = ", ".join(ways["highway"].value_counts().index[:5])
            raise InputError(
                f"None of the ways is a street; their classes are {classes}. Set indicators.street_classes."
            )
        if evidence and job.changes.align:
            offset = scene_offset(
                ways.geometry.to_numpy()[street & ways["tunnel"].isna().to_numpy()], evidence_of(evidence)
            )
            ways = ways.set_geometry(ways.translate(*offset))
        streets = node_ways(ways[street]).drop(columns=["nodes", "version"])
        return {
            "streets": streets.assign(source="osm" if found.is_osm else "file", confidence=1.0),
            "others": ways[~street].drop(columns=["nodes", "tags"]),
            "covered": gpd.GeoDataFrame(geometry=[_mapped_ground(found, ways)], crs=crs),
            "offset": offset,
        }

    return step(job, "align", [osm, evidence, job.changes.align, job.indicators.street_classes], make)


def _mapped_ground(found: OsmMap, ways: gpd.GeoDataFrame) -> shapely.Geometry:
    """Return the ground that a map speaks for: the box that it declares or, failing that, the hull of its roads."""
    if found.extent is not None:
        return gpd.GeoSeries([found.extent.segmentize(0.01)], crs=found.ways.crs).to_crs(ways.crs).make_valid().iloc[0]
    roads = ways.geometry.to_numpy()[ways["highway"].notna()]
    return shapely.multipoints(
        shapely.get_coordinates(shapely.convex_hull(shapely.multilinestrings(roads)))
    ).convex_hull.buffer(_HULL_M, quad_segs=2)


def _sources(evidence: Path | None) -> tuple[Scene | None, Evidence | None]:
    return (scene_of(evidence), evidence_of(evidence)) if evidence else (None, None)


def width(job: Job, lines: Path, evidence: Path | None) -> Path:
    """Measure the widths of the detected lines, or of the map's streets."""

    def make(_: Path) -> Outputs:
        gaps = frame(lines, "gaps").geometry.to_numpy() if (lines / "gaps.parquet").exists() else None
        scene, found = _sources(evidence)
        return {"streets": with_widths(frame(lines, "streets"), job.width, scene, found, gaps)}

    return step(job, "width", [lines, job.width.method, job.width.lane_m], make)


def conflate(
    job: Job,
    evidence: Path | None,
    repaired: Path | None,
    detected: Path | None,
    aligned: Path | None,
    mapped: Path | None,
) -> Path:
    """Propose changes, honour the decisions on them, and make the network that is counted."""
    decisions = read_decisions(job.out)

    def make(_: Path) -> Outputs:
        base = frame(mapped or detected or Path(), "streets")
        crs, lines = base.crs.to_string(), frame(detected, "streets") if detected else base.iloc[:0]
        scene, seen = _sources(evidence)
        gaps = frame(repaired, "gaps") if repaired else gpd.GeoDataFrame(geometry=[], crs=crs)
        found = []
        if aligned and seen is not None:
            found = find_changes(lines.geometry.to_numpy(), base, frame(aligned, "others"), seen, job.changes)
        previous = latest_run(job.out)
        earlier = previous.layer("changes") if previous else None
        changes = with_decisions(
            changes_frame(found, crs), decisions_frame(decisions, crs), earlier, base.geometry.to_numpy()
        )
        if evidence:
            changes = changes[changes.intersects(frame(evidence, "covered").geometry.iloc[0])].reset_index(drop=True)
        changes = with_widths(changes, job.width, scene, seen, gaps.geometry.to_numpy())
        sure = (changes["status"] == "accepted") | (
            (changes["status"] == "open") & (changes["confidence"] >= job.changes.count_from)
        )
        new = changes.loc[
            (changes["kind"] == "new") & sure, ["change_id", "source", "confidence", *_WIDTHS, "geometry"]
        ]
        streets = with_repairs(join_roads(base, _without_repeats(new)), gaps.geometry.to_numpy())
        layers, calibration = {"streets": streets, "changes": changes, "detected": lines}, None
        layers |= {"mapped": base} if mapped else {}
        if job.width.survey:
            calibrated, calibration = calibrate(streets, job.width.survey, job.columns)
            layers = {name: _scaled(layer, calibration["factor"]) for name, layer in layers.items()}
            layers["streets"] = calibrated
        return layers | {"gaps": gaps, "calibration": calibration}

    decided = [decision.model_dump() for decision in decisions.values()]
    return step(job, "conflate", [detected, mapped, job.changes, decided, source_hash(job.width.survey)], make)


def _scaled(layer: gpd.GeoDataFrame, factor: float) -> gpd.GeoDataFrame:
    return layer.assign(**{column: layer[column] * factor for column in _WIDTHS[:3]})


def _without_repeats(new: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Drop new roads that lie on a reviewed one listed before them: a road traced twice is still one road."""
    reviewed = new[new["confidence"] == 1]
    lines = reviewed.geometry.to_numpy()
    repeats = [index for index in range(len(lines)) if share_near(lines[[index]], lines[:index], 4.0)[0] > 0.8]
    return pd.concat([new[new["confidence"] < 1], reviewed.iloc[np.setdiff1d(np.arange(len(lines)), repeats)]])
