import pytest

import flows
import roadcore as rc
from tests.countries import Site, write_osm, write_people

SITE = Site()
STREETS = [SITE.way((0, 0), (200, 0), (400, 0), (400, 400), (200, 400), (0, 400), (0, 0))]
ALONG = [(200, y) for y in range(0, 401, 50)]
HOMES = SITE.houses((x, y) for x in (185, 207) for y in range(10, 390, 15))


def lane_km(folder, ways, **options):
    table = rc.compute_indicators(write_osm(folder / "town.osm", STREETS + ways), urban_extent="none", **options)
    return round(table["street_km"].item() - 1.6, 2)


@pytest.mark.parametrize("kind", ["path", "footway", "track", "service", "steps"])
def test_a_lane_that_homes_depend_on_is_a_street(tmp_path, kind):
    lane = SITE.way(*ALONG, highway=kind)
    assert (lane_km(tmp_path, [lane, *HOMES]), lane_km(tmp_path, [lane])) == (0.4, 0)
    assert lane_km(tmp_path, [lane, *HOMES], access_lanes=False) == 0


@pytest.mark.parametrize(
    "tags",
    [{"highway": "service", "service": "driveway"}, {"highway": "footway", "footway": "sidewalk"},
     {"highway": "service", "access": "private"}, {"highway": "cycleway"}],
)  # fmt: skip
def test_driveways_sidewalks_and_private_ways_never_are(tmp_path, tags):
    assert lane_km(tmp_path, [SITE.way(*ALONG, **tags), *HOMES]) == 0


def test_nor_is_a_park_path_or_the_back_alley_of_houses_on_a_street(tmp_path):
    park = SITE.ring(195, -1, 205, 401, leisure="park")
    assert lane_km(tmp_path, [SITE.way(*ALONG, highway="footway"), park, *HOMES]) == 0
    alley = SITE.way((0, 40), (400, 40), highway="service", service="alley")
    assert lane_km(tmp_path, [alley, *SITE.houses((x, 20) for x in range(10, 390, 15))]) == 0


def test_a_track_counts_as_far_as_the_last_homes(tmp_path):
    track = SITE.way(*ALONG[:5], (250, 200), (300, 200), (340, 200), highway="track")
    assert lane_km(tmp_path, [track, *SITE.houses([(180, 160), (180, 175), (210, 160)])]) == 0.2
    assert lane_km(tmp_path, [track, *SITE.houses([(180, 160)])]) == 0


def test_people_stand_in_where_no_buildings_are_mapped_if_the_raster_is_fine(tmp_path):
    lane, blocks = SITE.way(*ALONG, highway="path"), [((-1000, -1000, 1000, 1000), 20_000)]
    fine, coarse = (write_people(tmp_path / f"{m}.tif", SITE, blocks, cell_m=m) for m in (50, 1000))
    assert (lane_km(tmp_path, [lane], population=fine), lane_km(tmp_path, [lane], population=coarse)) == (0.4, 0)


def test_a_counted_path_is_narrow_makes_intersections_and_meets_the_contracts(tmp_path, contracts):
    roads = write_osm(tmp_path / "town.osm", [*STREETS, SITE.way(*ALONG, highway="path"), *HOMES])
    run = flows.indicators(roads=roads, out=tmp_path, urban_extent="none")
    path = run.layer("streets").query("highway == 'path'")
    assert path[["land_width_m", "right_of_way_source"]].to_numpy().tolist() == [[2.5, "lane"]]
    assert run.manifest["totals"]["intersections"] == 2


@pytest.mark.parametrize(
    ("more", "intersections"),
    [
        ([[(200, 0), (200, 100)], [(200, 100), (215, 115), (215, 140), (185, 140), (185, 115), (200, 100)]], 1),
        ([[(200, 0), (200, 100)], [(200, 100), (300, 100), (300, 200), (200, 200), (200, 100)]], 2),
        ([[(200, 0), (215, 25)], [(230, 0), (215, 25)], [(215, 25), (215, 200)]], 1),
        ([[(200, 0), (240, 70)], [(280, 0), (240, 70)], [(240, 70), (240, 200)]], 3),
    ],
    ids=["turning loop", "round a block", "small island", "triangular block"],
)
def test_turning_loops_and_islands(tmp_path, contracts, more, intersections):
    main = SITE.way((0, 0), (200, 0), (230, 0), (280, 0), (400, 0))
    roads = write_osm(tmp_path / "town.osm", [main, *(SITE.way(*points) for points in more)])
    assert len(flows.indicators(roads=roads, out=tmp_path).layer("intersections")) == intersections
