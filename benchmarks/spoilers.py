"""Ways to spoil a place's map or imagery, each at several strengths, and the doubts that would name each cause.

The rules of trust were fixed on the `KNOWN` ways. The `LATER` ones were written afterwards, and are reported apart.
Those in `SELF_WITNESS` make one source pass for two, and those in `OF_PARCELS` and `OF_GIVEN_WIDTHS` spoil the land.
Those `BESIDE_A_SECOND_MAP` are tried with no imagery.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cv2
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio import Affine
from shapely.affinity import translate
from shapely.ops import substring

from benchmarks.data import DATA, detected_lines, segmented
from roadcore.arrays import Array
from roadcore.graph.polylines import left_of, stations
from roadcore.settings import Segmentation, Settings
from roadcore.sources.imagery.scene import Scene
from roadcore.training.datasets import read_picture

NOT_SEEN = ("streets_not_seen", "sources_disagree")
NOT_COUNTED = ("streets_not_counted", "roads_not_reviewed")
UNJOINED = ("ends_not_joined", "few_junctions")
FAR = ("buildings_far_from_streets", "people_far_from_streets")


@dataclass(frozen=True)
class Place:
    """A place's sources in its metric CRS. `streets` are cut at their junctions, and `rgb` is at about 1 m."""

    streets: gpd.GeoDataFrame | None
    others: gpd.GeoDataFrame
    rgb: Array | None
    transform: Affine
    ground: shapely.Geometry
    buildings: Array | None = None
    """Points or footprints."""
    scene: Scene | None = None
    """The imagery before it was spoilt."""
    parcels: gpd.GeoDataFrame | None = None
    rights_of_way: gpd.GeoDataFrame | None = None
    second_map: gpd.GeoDataFrame | None = None


class Way(NamedTuple):
    """A function of a place, a strength and a random generator; its strengths; and the codes that name its cause."""

    spoil: Callable[[Place, Any, np.random.Generator], Place]
    strengths: tuple[float, ...]
    codes: tuple[str, ...]


def _minor(place: Place, share: float, rng: np.random.Generator) -> pd.Series:
    """Choose about a share of the residential streets."""
    return (place.streets["highway"] == "residential") & (rng.random(len(place.streets)) < share)


def _spot(place: Place, share: float) -> shapely.Geometry:
    """Return a disc around the middle of the streets that holds about a share of their length."""
    xy = stations(place.streets.geometry.to_numpy(), 20).xy
    xy = xy[shapely.contains_xy(place.ground, *xy.T)]
    middle = np.median(xy, 0)
    return shapely.Point(middle).buffer(np.quantile(np.hypot(*(xy - middle).T), share))


def _cut_away(lines: gpd.GeoDataFrame, spot: shapely.Geometry) -> gpd.GeoDataFrame:
    left = lines.set_geometry(lines.difference(spot)).explode(ignore_index=True)
    return left[left.length > 0]


def _painted(place: Place, spot: shapely.Geometry, picture: Array, opacity: float = 1.0) -> Place:
    """Lay a picture over a spot of the imagery, with a soft rim."""
    alpha = np.zeros(place.rgb.shape[:2], np.float32)
    corners = np.column_stack(~place.transform * shapely.get_coordinates(spot).T)
    cv2.fillPoly(alpha, [corners.round().astype(np.int32)], opacity)
    alpha = cv2.GaussianBlur(alpha, (0, 0), 6)[..., None]
    return replace(place, rgb=(place.rgb * (1 - alpha) + picture * alpha).astype(np.uint8))


def _tiled(file: str, pixel_m: float, shape: tuple[int, ...], part: Any = np.s_[:, :]) -> Array:
    rgb = read_picture(DATA / file, pixel_size_m=pixel_m, resample_m=1).rgb[part]
    return np.pad(rgb, ((0, shape[0]), (0, shape[1]), (0, 0)), mode="symmetric")[: shape[0], : shape[1]]


def _cloud(place: Place) -> Array:
    return _tiled("cloud/0_20_67_10500500E6DD3C00.jpg", 0.46, place.rgb.shape, np.s_[150:450, 300:550])


def _forest(place: Place) -> Array:
    return _tiled("cloud/0_27_62_1040050035DC3B00.jpg", 0.46, place.rgb.shape, np.s_[30:170, 200:550])


def streets_missing(place: Place, share: float, rng: np.random.Generator) -> Place:
    """The map lacks some of its lanes."""
    return replace(place, streets=place.streets[~_minor(place, share, rng)])


def quarter_missing(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """The map lacks everything in one spot."""
    spot = _spot(place, share)
    return replace(place, streets=_cut_away(place.streets, spot), others=_cut_away(place.others, spot))


def undershoots(place: Place, share: float, rng: np.random.Generator, gap_m: float = 3) -> Place:
    """Some side streets stop short at both ends."""
    chosen = _minor(place, share, rng) & (place.streets.length > 3 * gap_m)
    lines = place.streets.geometry.copy()
    lines[chosen] = [substring(line, gap_m, line.length - gap_m) for line in lines[chosen]]
    return replace(place, streets=place.streets.set_geometry(lines))


def merged_twice(place: Place, share: float, rng: np.random.Generator) -> Place:
    """A second source of some streets lies 4 m off the first."""
    copy = place.streets[rng.random(len(place.streets)) < share]
    return replace(place, streets=pd.concat([place.streets, copy.set_geometry(copy.translate(3.2, 2.4))]))


def shifted(place: Place, metres: float, _rng: np.random.Generator) -> Place:
    """The whole map lies off the imagery."""
    streets, others = (
        part.set_geometry(part.translate(0.8 * metres, 0.6 * metres)) for part in (place.streets, place.others)
    )
    return replace(place, streets=streets, others=others)


def as_service(place: Place, share: float, rng: np.random.Generator) -> Place:
    """Some lanes are tagged as service roads."""
    classes = place.streets["highway"].mask(_minor(place, share, rng), "service")
    return replace(place, streets=place.streets.assign(highway=classes))


def paths_as_streets(place: Place, share: float, rng: np.random.Generator) -> Place:
    """Some footways and service roads are tagged as streets."""
    chosen = place.others["highway"].notna() & (rng.random(len(place.others)) < share)
    promoted = place.others[chosen].assign(highway="residential", service=None)
    return replace(place, streets=pd.concat([place.streets, promoted]), others=place.others[~chosen])


def wrong_scale(place: Place, factor: float, _rng: np.random.Generator) -> Place:
    """The map is scaled about the middle of the ground, as by a wrong unit or CRS."""
    middle = place.ground.centroid
    streets, others = (
        part.set_geometry(part.scale(factor, factor, origin=middle)) for part in (place.streets, place.others)
    )
    return replace(place, streets=streets, others=others)


def blurred(place: Place, sigma_m: float, rng: np.random.Generator) -> Place:
    """The imagery is blurred, and the map lacks a third of its lanes."""
    return replace(streets_missing(place, 0.35, rng), rgb=cv2.GaussianBlur(place.rgb, (0, 0), sigma_m))


def smoke(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """Imagery alone, with grey smoke over one spot."""
    return replace(_painted(place, _spot(place, share), np.array([128, 122, 116]), 0.92), streets=None)


def another_place(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """One spot of the imagery shows another town."""
    return _painted(place, _spot(place, share), _tiled("train/vegas/images/vegas_10217.jpg", 1, place.rgb.shape))


def both_blind(place: Place, share: float, rng: np.random.Generator) -> Place:
    """Real cloud lies over the spot that the map lacks."""
    return _painted(quarter_missing(place, share, rng), _spot(place, share), _cloud(place))


def woods_where_the_map_is_blank(place: Place, share: float, rng: np.random.Generator) -> Place:
    """The imagery has woods on the spot that the map lacks. Only the houses, set beside the true streets, tell."""
    along = stations(place.streets.geometry.to_numpy(), 25)
    houses = along.xy + left_of(along.tangent) * rng.choice([-15, 15], (len(along.xy), 1))
    blind = _painted(quarter_missing(place, share, rng), _spot(place, share), _forest(place))
    return replace(blind, buildings=shapely.points(houses))


def unsteady_ends(place: Place, metres: float, rng: np.random.Generator) -> Place:
    """Each line is a little out of place, so that it falls short of its neighbours or runs past them."""
    moves = rng.normal(0, metres, (len(place.streets), 2))
    lines = [translate(line, *move) for line, move in zip(place.streets.geometry, moves, strict=True)]
    return replace(place, streets=place.streets.set_geometry(lines, crs=place.streets.crs))


def block_faces(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """In one spot the map has the faces of the blocks, and no centerlines."""
    spot = _spot(place, share)
    faces = shapely.get_parts(place.streets.buffer(7).union_all().boundary.intersection(spot))
    drawn = gpd.GeoDataFrame({"highway": "residential", "geometry": faces}, crs=place.streets.crs)
    return replace(place, streets=pd.concat([_cut_away(place.streets, spot), drawn]))


def never_built(place: Place, share: float, rng: np.random.Generator) -> Place:
    """The map has short side streets that do not exist, each off the middle of a real one."""
    chosen = place.streets[_minor(place, share, rng) & (place.streets.length > 60)]
    middles = stations(chosen.geometry.to_numpy(), np.inf)
    stubs = shapely.linestrings(np.stack([middles.xy, middles.xy + 35 * left_of(middles.tangent)], axis=1))
    drawn = gpd.GeoDataFrame({"highway": "residential", "geometry": stubs}, crs=place.streets.crs)
    return replace(place, streets=pd.concat([place.streets, drawn]))


def zigzag(place: Place, metres: float, rng: np.random.Generator) -> Place:
    """The lines waver like raw GPS tracks, which makes them longer."""
    dense = shapely.segmentize(place.streets.geometry.to_numpy(), 6)
    xy, line = shapely.get_coordinates(dense, return_index=True)
    is_inner = (np.roll(line, 1) == line) & (np.roll(line, -1) == line)
    xy += is_inner[:, None] * rng.normal(0, metres, xy.shape)
    return replace(place, streets=place.streets.set_geometry(shapely.set_coordinates(dense, xy), crs=place.streets.crs))


def false_levels(place: Place, share: float, rng: np.random.Generator) -> Place:
    """Some lanes are said to lie on another level than the streets that they meet."""
    return replace(
        place, streets=place.streets.assign(layer=place.streets["layer"].mask(_minor(place, share, rng), "2"))
    )


def turned(place: Place, degrees: float, _rng: np.random.Generator) -> Place:
    """The map is turned about the middle of the ground, as a drawing on a local grid is."""
    middle = place.ground.centroid
    streets, others = (part.set_geometry(part.rotate(degrees, origin=middle)) for part in (place.streets, place.others))
    return replace(place, streets=streets, others=others)


def cloud_alone(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """Imagery alone, with real cloud over one spot."""
    return replace(_painted(place, _spot(place, share), _cloud(place)), streets=None)


def older_image(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """Imagery alone, on which one spot is still woods."""
    return replace(_painted(place, _spot(place, share), _forest(place)), streets=None)


def driveways_as_streets(place: Place, share: float, rng: np.random.Generator) -> Place:
    """Service roads are tagged as streets, as an import leaves them. A model can learn to see them."""
    chosen = (place.others["highway"] == "service") & (rng.random(len(place.others)) < share)
    promoted = place.others[chosen].assign(highway="residential", service=None)
    return replace(place, streets=pd.concat([place.streets, promoted]), others=place.others[~chosen])


def traced(place: Place, share: float, rng: np.random.Generator) -> Place:
    """In one spot the map is the shipped model's own lines."""
    lines = shapely.intersection(
        detected_lines(segmented(place.scene, Segmentation()), Settings()), _spot(place, share)
    )
    lines = shapely.get_parts(lines)
    drawn = gpd.GeoDataFrame({"highway": "residential", "geometry": lines}, crs=place.streets.crs)
    left = quarter_missing(place, share, rng)
    return replace(left, streets=pd.concat([left.streets, drawn[drawn.length > 0]]))


def blocks_grown(place: Place, metres: float, _rng: np.random.Generator) -> Place:
    """The blocks take in the sidewalks or, by less than nothing, are set in from the plots."""
    blocks = place.parcels.buffer(0.05).union_all().buffer(metres - 0.05, join_style="mitre")
    return replace(place, parcels=gpd.GeoDataFrame(geometry=shapely.get_parts(blocks), crs=place.parcels.crs))


def without_buildings(spoil: Callable[[Place, Any, np.random.Generator], Place]) -> Callable[..., Place]:
    """Return a way that also takes the buildings away."""
    return lambda *arguments: replace(spoil(*arguments), buildings=None)


def fields_around(place: Place, metres: float, _rng: np.random.Generator) -> Place:
    """The boundary takes in a belt of empty ground."""
    streets = place.streets.clip(place.ground, keep_geom_type=True).explode()
    return replace(place, streets=streets, ground=place.ground.buffer(metres))


def in_feet(place: Place, share: float, rng: np.random.Generator) -> Place:
    """Some of the given rights of way are in feet, in a column that says metres."""
    given = place.rights_of_way
    factor = np.where(rng.random(len(given)) < share, 1 / 0.3048, 1)
    return replace(place, rights_of_way=given.assign(right_of_way_m=(given["right_of_way_m"] * factor).clip(upper=199)))


def kerb_to_kerb(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """In one spot the given rights of way are the carriageways that a run measures."""
    given = place.rights_of_way
    widths_m = given["right_of_way_m"].mask(given.intersects(_spot(place, share)), given["width_m"])
    return replace(place, rights_of_way=given.assign(right_of_way_m=widths_m))


def map_alone(spoil: Callable[[Place, Any, np.random.Generator], Place]) -> Callable[..., Place]:
    """Return a way that also takes the imagery away."""
    return lambda *arguments: replace(spoil(*arguments), rgb=None)


def beside_its_copy(
    spoil: Callable[[Place, Any, np.random.Generator], Place], simplify_m: float
) -> Callable[..., Place]:
    """Return a way whose second map is the spoilt map itself, simplified and moved by 3 m."""

    def copied(*arguments: Any) -> Place:
        place = spoil(*arguments)
        return replace(place, second_map=place.streets.simplify(simplify_m).translate(2.4, 1.8).to_frame("geometry"))

    return copied


def the_second_map_itself(place: Place, share: float, _rng: np.random.Generator) -> Place:
    """In one spot the map was made of the second map's lines."""
    spot = _spot(place, share)
    lines = place.second_map.clip(spot, keep_geom_type=True).explode().assign(highway="residential")
    return replace(place, streets=pd.concat([_cut_away(place.streets, spot), lines]))


def second_map_shifted(place: Place, metres: float, rng: np.random.Generator) -> Place:
    """The second map lies off a map that lacks a third of its lanes."""
    moved = place.second_map.translate(0.8 * metres, 0.6 * metres).to_frame("geometry")
    return replace(streets_missing(place, 0.35, rng), second_map=moved)


def second_map_partial(place: Place, share: float, rng: np.random.Generator) -> Place:
    """Each map lacks some of its lines, by chance."""
    return replace(
        streets_missing(place, share, rng), second_map=place.second_map[rng.random(len(place.second_map)) > share]
    )


SHARES, SPOTS = (0.15, 0.4, 1.0), (0.12, 0.25, 0.5)
KNOWN = {
    "Streets missing": Way(streets_missing, (0.15, 0.4, 0.8), NOT_COUNTED),
    "A quarter missing": Way(quarter_missing, SPOTS, NOT_COUNTED),
    "Side streets stop 3 m short": Way(undershoots, SHARES, UNJOINED),
    "The same, with a map alone": Way(map_alone(undershoots), SHARES, UNJOINED),
    "A map merged twice": Way(merged_twice, (0.12, 0.4, 0.8), ("lines_doubled",)),
    "The same map, alone": Way(map_alone(merged_twice), (0.12, 0.4, 0.8), ("lines_doubled",)),
    "The map shifted": Way(shifted, (10, 25, 60), NOT_SEEN),
    "Lanes tagged as service roads": Way(as_service, (0.15, 0.3, 0.6), ("classes_left_out",)),
    "Paths tagged as streets": Way(
        paths_as_streets, (0.05, 0.15, 0.5), (*NOT_SEEN, "lines_doubled", "junctions_not_seen")
    ),
    "The map at a wrong scale": Way(wrong_scale, (1.03, 0.85, 1.35), NOT_SEEN),
    "Blur, and streets missing": Way(blurred, (1.5, 4), ("ground_obscured", *NOT_COUNTED)),
    "Smoke on imagery alone": Way(smoke, (0.25, 0.5), ("ground_obscured", "partly_covered")),
    "Another place's pixels": Way(another_place, (0.15, 0.5), (*NOT_SEEN, "roads_not_reviewed")),
    "Cloud where the map is blank": Way(both_blind, (0.12, 0.35), ("ground_obscured", "partly_covered")),
}
LATER = {
    "Woods where the map is blank": Way(woods_where_the_map_is_blank, (0.12, 0.35), FAR),
    "Lines out of place": Way(unsteady_ends, (0.5, 3), UNJOINED),
    "Block faces": Way(block_faces, (0.15, 0.6), ("lines_doubled", "few_junctions", "junctions_not_counted")),
    "Streets that were never built": Way(never_built, (0.2, 0.8), (*NOT_SEEN, "junctions_not_seen")),
    "Wavering lines": Way(zigzag, (1.6, 3), NOT_SEEN),
    "False levels": Way(false_levels, (0.15, 0.6), (*UNJOINED, "junctions_not_counted")),
    "The map turned": Way(turned, (1.5, 8), NOT_SEEN),
    "Real cloud on imagery alone": Way(cloud_alone, (0.25, 0.5), ("ground_obscured", "partly_covered")),
    "An older image on top": Way(older_image, (0.25, 0.5), ("open_country",)),
}
SELF_WITNESS = {
    "Driveways tagged as streets": Way(driveways_as_streets, (0.5, 1.0), (*NOT_SEEN, "junctions_not_seen")),
    "A map traced from the detections": Way(traced, (0.4, 1.0), ("map_copied",)),
}
_OF_THE_MAP = (
    "Streets missing", "A quarter missing", "Side streets stop 3 m short", "A map merged twice", "The map shifted",
    "Lanes tagged as service roads", "Paths tagged as streets", "Driveways tagged as streets", "Block faces",
    "Streets that were never built", "Wavering lines", "False levels",
)  # fmt: skip
BESIDE_A_SECOND_MAP = {
    title: way._replace(strengths=way.strengths[-2:])
    for title in _OF_THE_MAP
    for way in [(KNOWN | LATER | SELF_WITNESS)[title]]
} | {
    "The second map is a copy": Way(beside_its_copy(streets_missing, 0), (0.4,), ("map_copied",)),
    "It is a simplified copy": Way(beside_its_copy(streets_missing, 2), (0.4,), ("map_copied",)),
    "The map was made from it": Way(the_second_map_itself, (0.4, 1.0), ("map_copied",)),
    "It is shifted": Way(second_map_shifted, (12, 25), NOT_SEEN),
    "Both are partial": Way(second_map_partial, (0.25, 0.5), NOT_SEEN),
}
IMPLAUSIBLE = ("right_of_way_implausible",)
OF_PARCELS = {
    "Blocks drawn to the kerb": Way(blocks_grown, (2.5,), IMPLAUSIBLE),
    "Blocks that take in part of the sidewalk": Way(blocks_grown, (1.5,), IMPLAUSIBLE),
    "Blocks set in from the plots": Way(blocks_grown, (-1.5,), IMPLAUSIBLE),
    "The same, with no buildings": Way(without_buildings(blocks_grown), (-1.5,), IMPLAUSIBLE),
    "Fields inside the boundary": Way(fields_around, (250,), ("open_country",)),
    "Streets missing between parcels": Way(streets_missing, (0.3,), ("parcels_disagree",)),
    "A map merged twice, between parcels": Way(merged_twice, (0.4,), ("lines_doubled",)),
}
OF_GIVEN_WIDTHS = {
    "Rights of way in feet": Way(in_feet, (0.1, 1.0), IMPLAUSIBLE),
    "Rights of way from kerb to kerb": Way(kerb_to_kerb, (0.5, 1.0), IMPLAUSIBLE),
}
