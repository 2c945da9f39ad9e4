"""Whole runs on a town whose sources are spoilt. A mask of its true streets stands for the imagery."""

import numpy as np
import pytest
import rasterio
import shapely
from shapely.ops import substring

import flows
from roadcore import InputError
from roadcore.review.current import decide_all
from roadcore.review.history import signed
from roadcore.segmentation import tiles
from roadcore.segmentation.network import load_network
from roadcore.segmentation.weights import SHIPPED_MODEL, save_weights
from roadcore.synthetic_town import generate_town, photograph, write_demo, write_map, write_raster
from tests.helpers import ORIGIN, box, drawn, frame, grid_lines, line, write_grid, write_tif
from tests.roadcore.sources.maps.writers import converted

TOWN = generate_town(blocks=5)
LINES, STREET = TOWN.lines, {"highway": "residential"}
EVERY_FOURTH = np.arange(len(LINES)) % 4 == 1


def stopping_short(lines):
    return [substring(one, 3, one.length - 3) if short else one for one, short in zip(lines, EVERY_FOURTH, strict=True)]


def beside(lines):
    return list(shapely.transform(lines, lambda xy: xy + (3.0, 3.0)))


MAPS = {
    "sound": (LINES, [STREET] * len(LINES)),
    "ends_not_joined": (stopping_short(LINES), [STREET] * len(LINES)),
    "lines_doubled": ([*LINES, *beside(LINES[EVERY_FOURTH])], [STREET] * (len(LINES) + EVERY_FOURTH.sum())),
    "classes_left_out": (LINES, [{"highway": "service"} if lane else STREET for lane in EVERY_FOURTH]),
    "roads_not_reviewed": (LINES[~EVERY_FOURTH], [STREET] * (~EVERY_FOURTH).sum()),
    "streets_not_seen": ([*LINES, *(line((0, y), (650, y + 300)) for y in (60, 200))], [STREET] * (len(LINES) + 2)),
}


@pytest.fixture(scope="module")
def mask(tmp_path_factory):
    return write_raster(tmp_path_factory.mktemp("mask") / "a.tif", TOWN.mask(1) * np.uint8(255), TOWN.grid(1))


def mapped(folder, name):
    lines, tags = MAPS[name]
    return write_map(folder / "map.osm", np.array(lines), tags)


def densities(run):
    return [run.manifest["totals"][f"{figure}_density_trust"] for figure in ("street", "intersection")]


def codes(run):
    return set(run.manifest["totals"]["trust_codes"].split())


def test_a_sound_map_is_borne_out_and_a_map_alone_is_not(mask, tmp_path):
    town = frame([shapely.multilinestrings(LINES).envelope.buffer(-40)])
    both = flows.vectorize(mask, osm=mapped(tmp_path, "sound"), areas=town, out=tmp_path / "both")
    assert (densities(both), codes(both), len(both.layer("doubts"))) == (["good", "good"], {"land_allowance"}, 0)
    totals = both.manifest["totals"]
    for figure in ("street_density", "intersection_density"):
        assert totals[f"{figure}_witness"] == pytest.approx(totals[figure], rel=0.02)
    alone = flows.indicators(roads=tmp_path / "map.osm", out=tmp_path / "alone")
    assert (densities(alone), codes(alone)) == (["check", "check"], {"one_source", "land_allowance"})


@pytest.mark.parametrize("code", list(MAPS)[1:])
@pytest.mark.slow
def test_a_spoilt_map_is_not_good_and_its_doubt_leads_to_the_fault(mask, tmp_path, code):
    run = flows.vectorize(mask, osm=mapped(tmp_path, code), out=tmp_path / "out")
    assert (code in codes(run), densities(run)[1] != "good") == (True, True)
    assert (densities(run)[0] == "good") == (code == "ends_not_joined")
    faults = MAPS[code][0][-2:] if code == "streets_not_seen" else LINES[EVERY_FOURTH]
    places = run.layer("doubts").query("code == @code")
    assert shapely.dwithin(places.union_all(), faults, 5).mean() > 0.8
    assert places.intersection(shapely.union_all(faults).buffer(20)).area.sum() > 0.9 * places.area.sum()


@pytest.mark.parametrize("shift_m", [0, 3])
def test_a_map_that_was_copied_from_the_detections_is_no_second_source(tmp_path, shift_m):
    def bent(xy):
        return xy + 6 * np.sin(xy[:, ::-1] / 25)

    roads = drawn(shapely.transform(shapely.segmentize(grid_lines(100, 500), 5), bent), side=500)
    mask = write_tif(tmp_path / "mask.tif", roads * np.uint8(255))
    detected = flows.vectorize(mask, out=tmp_path / "first").layer("streets").translate(shift_m, 0)
    frame(detected, **STREET).to_crs(4326).to_file(tmp_path / "copy.geojson")
    run = flows.vectorize(mask, osm=tmp_path / "copy.geojson", out=tmp_path / "out")
    assert ("good" in densities(run), "map_copied" in codes(run)) == (False, True)


@pytest.mark.slow
def test_a_model_that_has_learnt_the_maps_faults_does_not_bear_them_out(tmp_path, monkeypatch):
    """Adapting is replaced by its worst outcome: a model that sees whatever the map has."""
    lines, tags = MAPS["streets_not_seen"]
    picture = photograph(TOWN)[::2, ::2].copy()
    picture[..., 2] = picture[..., 2] // 2 * 2 + drawn(lines, side=len(picture))  # which no eye could see
    net, real = load_network(SHIPPED_MODEL), tiles.segmenter
    save_weights(tmp_path / "taught.safetensors", net.state_dict() | {"head.bias": net.head.bias + 1}, "roadnet")

    def taught(rgb):
        return np.dstack([rgb[..., 2] % 2] * 2).astype(np.float32)

    monkeypatch.setattr(tiles, "segmenter", lambda own: taught if "taught" in str(own.model) else real(own))
    run = flows.run(
        imagery=write_raster(tmp_path / "a.tif", picture, TOWN.grid(1)),
        osm=write_map(tmp_path / "a.osm", np.array(lines), tags),
        out=tmp_path / "out",
        adaptation={"enabled": False},
        segmentation={"model": tmp_path / "taught.safetensors"},
    )
    assert run.layer("detected").length.sum() > 1.08 * run.layer("witness").length.sum()
    assert ("good" in densities(run), "streets_not_seen" in codes(run)) == (False, True)


@pytest.mark.parametrize("code", ["ends_not_joined", "lines_doubled"])
def test_a_map_alone_shows_its_own_faults(tmp_path, code):
    assert code in codes(flows.indicators(roads=mapped(tmp_path, code), out=tmp_path / "out"))


def test_real_dead_ends_divided_roads_and_bridges_are_no_faults(tmp_path):
    ways = [(line((0, y), *((x, y) for x in (100, 200, 300))), STREET) for y in (0, 100, 200, 300)]
    ways += [(line((x, 0), *((x, y) for y in (100, 200, 300))), STREET) for x in (100, 200, 300)]
    ways += [
        (line((x, 0), (x, 300)), STREET | {"oneway": way, "bridge": "yes"}) for x, way in ((20, "yes"), (28, "-1"))
    ]
    for x in (130, 160, 230, 260):
        ways += [(line((x, 40), (x, 95)), STREET), (line((x, 95), (x, 100)), {"highway": "footway"})]
    osm = write_map(tmp_path / "a.osm", np.array([way for way, _ in ways]), [tags for _, tags in ways])
    totals = flows.indicators(roads=osm, out=tmp_path / "out").manifest["totals"]
    assert (totals["unjoined_share"], totals["doubled_share"]) == (0, 0)


def test_the_faces_of_blocks_are_poor(tmp_path):
    faces = [box(x + 7, y + 7, x + 93, y + 93).exterior for x in range(0, 500, 100) for y in range(0, 500, 100)]
    frame(map(shapely.LineString, faces)).to_file(tmp_path / "faces.gpkg")
    run = flows.indicators(roads=tmp_path / "faces.gpkg", out=tmp_path / "out")
    assert (densities(run), "few_junctions" in codes(run)) == (["poor", "poor"], True)


def test_a_ward_of_footways_names_the_street_classes(reports, tmp_path):
    lanes = shapely.transform(grid_lines(40, 280), lambda xy: xy + (400, 0))
    roads = frame([*grid_lines(), *lanes], highway=["residential"] * 8 + ["footway"] * len(lanes))
    roads.to_file(tmp_path / "roads.gpkg")
    frame([box(0, 0, 300, 300), box(400, 0, 680, 280), box(900, 0, 1200, 300)], name=list("abc")).to_file(
        tmp_path / "a.gpkg"
    )
    frame([box(0, 0, 700, 300)]).to_file(tmp_path / "extent.gpkg")
    files = {"roads": tmp_path / "roads.gpkg", "areas": tmp_path / "a.gpkg", "map_extent": tmp_path / "extent.gpkg"}
    run = flows.indicators(**files, out=tmp_path / "out")
    streets, lanes, beyond = run.table().itertuples()
    assert ("classes_left_out" in streets.trust_codes, "indicators.street_classes" in lanes.trust_advice) == (
        False,
        True,
    )
    assert (beyond.trust_codes, beyond.trust_reason) == ("no_data", "There is no data for this area.")
    assert "The sources do not reach c." in (run.path / "report.html").read_text("utf-8")


HOMES = shapely.points(ORIGIN + np.mgrid[20:700:40, 20:300:40].reshape(2, -1).T)


def with_buildings(osm):
    corners = frame(HOMES).to_crs(4326).get_coordinates().to_numpy()
    nodes = "".join(f'<node id="{9000 + n}" lon="{x}" lat="{y}"/>' for n, (x, y) in enumerate(corners))
    way = '<way id="{0}"><nd ref="{0}"/><nd ref="{0}"/><tag k="building" v="yes"/></way>'
    ways = "".join(way.format(9000 + n) for n in range(len(corners)))
    osm.write_text(osm.read_text().replace("<way", f"{nodes}<way", 1).replace("</osm>", f"{ways}</osm>"))
    return osm


@pytest.mark.parametrize("source", ["footprints", "points", "the map", "its pbf", "another map", "people"])
@pytest.mark.slow
def test_a_quarter_that_the_map_lacks_is_found_by_its_buildings_or_its_people(tmp_path, source):
    frame([box(0, 0, 700, 300)]).to_file(tmp_path / "area.gpkg")
    osm = write_map(tmp_path / "a.osm", np.array(grid_lines()), [STREET] * 8)
    options = {"roads": write_grid(tmp_path / "roads.gpkg"), "areas": tmp_path / "area.gpkg", "map_extent": "areas"}
    if source in ("footprints", "points"):
        frame(HOMES if source == "points" else shapely.buffer(HOMES, 5)).to_file(tmp_path / "homes.gpkg")
        options["buildings"] = tmp_path / "homes.gpkg"
    elif source == "people":
        cells = rasterio.Affine(50, 0, ORIGIN[0], 0, -50, ORIGIN[1] + 300)
        options["population"] = write_tif(tmp_path / "people.tif", np.full((6, 14), 20.0), transform=cells)
    else:
        osm = converted(with_buildings(osm), tmp_path / "a.pbf") if source == "its pbf" else with_buildings(osm)
        options["buildings" if source == "another map" else "roads"] = osm
    run, what = flows.indicators(**options, out=tmp_path / "out"), "people" if source == "people" else "buildings"
    assert run.manifest["totals"][f"far_{what}_share"] == pytest.approx(0.39, abs=0.04)
    places = run.layer("doubts").query(f"code == '{what}_far_from_streets'")
    assert places.total_bounds[0] > ORIGIN[0] + 350


def test_buildings_of_another_place_are_refused(tmp_path):
    frame(shapely.transform(HOMES, lambda xy: xy + 50_000)).to_file(tmp_path / "homes.gpkg")
    with pytest.raises(InputError, match="nothing in the area"):
        flows.indicators(roads=write_grid(tmp_path / "a.gpkg"), buildings=tmp_path / "homes.gpkg", out=tmp_path / "out")


def test_smoke_over_a_spot_that_the_map_lacks_is_a_doubt(tmp_path):
    picture, spot = photograph(TOWN)[::2, ::2].copy(), box(220, 220, 480, 480)
    picture[int(TOWN.side_m) - 480 : int(TOWN.side_m) - 220, 220:480] = (135, 128, 120)
    known = shapely.get_parts(shapely.difference(LINES, spot))
    known = known[shapely.length(known) > 0]
    sources = {
        "imagery": write_raster(tmp_path / "a.tif", picture, TOWN.grid(1)),
        "osm": write_map(tmp_path / "a.osm", known, [STREET] * len(known)),
    }
    run = flows.run(**sources, out=tmp_path / "out", adaptation={"enabled": False})
    assert ("good" in densities(run), "ground_obscured" in codes(run)) == (False, True)
    assert spot.buffer(25).contains(run.layer("doubts").query("code == 'ground_obscured'").union_all())


def test_the_demo_has_a_doubt_and_is_good_once_that_is_settled(tmp_path):
    config = write_demo(tmp_path, blocks=5, rights_of_way=True)
    first = flows.run(config)
    assert (first.manifest["totals"]["trust"], len(first.layer("doubts")) > 0) == ("check", True)
    decide_all(first, dict.fromkeys(first.layer("changes")["change_id"], "accepted"), signed("me", ""))
    second = flows.run(config)
    assert (second.manifest["totals"]["trust"], second.manifest["totals"]["trust_codes"]) == ("good", None)
