import gzip
import json
import re
import zipfile

import geopandas as gpd
import numpy as np
import pytest
import shapely

import flows
from flows.check import check_job
from flows.job import load_job
from roadcore import InputError
from roadcore.export.formats import export_run
from roadcore.notes import collecting
from roadcore.review.current import current_changes, current_network
from roadcore.settings import Columns, Limits
from roadcore.sources.maps.second import read_second_map
from tests.countries import Site, write_osm
from tests.helpers import computed, decide, write_tif

SITE, SIDE = Site(), 800
STEPS = range(0, SIDE + 1, 100)
BLOCKS = [((a, b)[::turn], (a, b + 100)[::turn]) for a in STEPS for b in STEPS[:-1] for turn in (1, -1)]
HIDDEN = [((300, 300), (300, 400)), ((300, 400), (300, 500))]


def osm(folder, without=(), more=()):
    return write_osm(folder / "map.osm", [*(SITE.way(*block) for block in BLOCKS if block not in without), *more])


def surveyed(blocks=BLOCKS, shift=(0, 0), site=SITE, error_m=0.8, **columns):
    """The same streets, as somebody else measured their junctions."""
    errors = np.random.default_rng(1).normal(0, error_m, (len(STEPS), len(STEPS), 2))
    lines = [[np.add((x, y), shift) + errors[x // 100, y // 100] for x, y in block] for block in blocks]
    return gpd.GeoDataFrame(geometry=shapely.linestrings(lines), crs=site.crs).assign(**columns).to_crs(4326)


def counted(folder, roads, second, **options):
    area = gpd.GeoDataFrame(geometry=[shapely.box(-50, -50, SIDE + 50, SIDE + 50)], crs=SITE.crs)
    given = {"areas": area, "map_extent": "areas", "out": folder / "out"} | options
    return flows.indicators(roads=roads, second_map=second, **given)


def said(run):
    return " ".join(note["text"] for note in run.manifest["understood"] if note["role"] == "second_map")


def as_microsoft(lines, prefix="UGA\t", **fields):
    features = ({"type": "Feature", "geometry": line.__geo_interface__, "properties": fields} for line in lines)
    return "".join(f"{prefix}{json.dumps(feature)}\r\n" for feature in features)


def test_a_second_map_confirms_the_first_and_proposes_what_it_lacks(tmp_path, contracts, reports):
    run = counted(tmp_path, osm(tmp_path, HIDDEN), surveyed(shift=(4, -3)), second_map_licence="City of X, CC BY")
    totals, (new,) = run.manifest["totals"], run.layer("changes").to_crs(SITE.crs).itertuples()
    assert (totals["street_density_trust"], totals["intersection_density_trust"]) == ("good", "good")
    assert totals["street_km"] == pytest.approx(14.4, abs=0.02)
    assert (new.kind, new.found_in) == ("new", "second_map")
    assert new.evidence.endswith("m in the second map")
    assert new.geometry.hausdorff_distance(shapely.LineString([(300, 300), (300, 500)])) < 2.5
    assert re.search(r"moved -[34]\.\d m east and [23]\.\d m north", said(run))
    assert list(run.table("indicators_by_source")["network"].unique()) == ["both", "osm", "second_map"]
    page = (run.path / "report.html").read_text()
    assert "City of X, CC BY" in page
    assert "The map and a second source agree" in page
    assert all(b"City of X" in file.read_bytes() for file in export_run(run, tmp_path / "exports"))


def test_its_proposals_are_reviewed_and_its_file_is_read_once(tmp_path, contracts):
    second = tmp_path / "city.gpkg"
    surveyed().to_file(second)
    run = counted(tmp_path, osm(tmp_path, HIDDEN), second)
    decide(run, run.layer("changes")["change_id"].iloc[0], "rejected")
    assert current_changes(run)["found_in"].tolist() == ["second_map"]
    assert current_network(run).lines.length.sum() == pytest.approx(14_200, abs=15)
    again = counted(tmp_path, osm(tmp_path, [*HIDDEN, BLOCKS[70]]), second)
    assert sorted(again.layer("changes")["status"]) == ["open", "rejected"]
    assert again.manifest["totals"]["street_km"] == pytest.approx(14.2, abs=0.02)
    assert "fetch OSM" in computed(again)
    assert "fetch second map" not in computed(again)


@pytest.mark.parametrize("shift", [(0, 0), (3.3, 1.7)])
def test_two_maps_that_share_their_vertices_are_one_source(tmp_path, shift):
    totals = counted(tmp_path, osm(tmp_path), surveyed(shift=shift, error_m=0)).manifest["totals"]
    assert totals["street_density_trust"] == totals["intersection_density_trust"] == "check"
    assert "map_copied" in totals["trust_codes"]
    assert "one source" in totals["trust_reason"]


def test_a_partial_one_confirms_what_it_has_and_condemns_nothing(tmp_path):
    kept = [
        block
        for block in BLOCKS
        if max(block[0][0], block[1][0]) <= 400
        or block[0][0] % 400 == block[1][0] % 400 == 0
        or block[0][1] % 400 == block[1][1] % 400 == 0
    ]
    halves = gpd.GeoDataFrame(geometry=shapely.box([-50, 450], -50, [380, 850], 850), crs=SITE.crs)
    run = counted(tmp_path, osm(tmp_path), surveyed(kept), areas=halves)
    assert run.table()["street_density_trust"].tolist() == ["good", "check"]
    assert run.layer("changes").empty
    assert "partial" in said(run)


def test_a_whole_one_asks_about_a_street_that_it_lacks(tmp_path):
    changes = counted(tmp_path, osm(tmp_path), surveyed([own for own in BLOCKS if own not in HIDDEN])).layer("changes")
    assert set(changes["kind"]) == {"not_seen"}
    assert changes["evidence"].str.endswith("that the second map lacks").all()


def test_one_that_holds_only_what_the_map_lacks_adds_streets_and_confirms_none(tmp_path):
    lacking = [block for block in BLOCKS if block[0][0] == block[1][0] in (100, 300, 500, 700)]
    totals = counted(tmp_path, osm(tmp_path, lacking), surveyed(lacking)).manifest["totals"]
    assert totals["street_km"] == pytest.approx(14.4, abs=0.05)
    assert totals["street_density_trust"] == "check"


def test_a_map_of_main_roads_alone_gets_all_the_rest(tmp_path):
    lanes = [
        block for block in BLOCKS if not any(one == other in (0, 400, 800) for one, other in zip(*block, strict=True))
    ]
    assert counted(tmp_path, osm(tmp_path, lanes), surveyed()).manifest["totals"]["street_km"] == pytest.approx(
        14.4, abs=0.1
    )


def test_one_that_does_not_line_up_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not line up"):
        counted(tmp_path, osm(tmp_path), surveyed(shift=(45, 50)))
    with pytest.raises(InputError, match="no roads in the area"):
        counted(tmp_path, osm(tmp_path), surveyed(site=Site(9, 9)))
    with pytest.raises(InputError, match="beside a first"):
        load_job(None, {"imagery": "a.tif", "second_map": "b.gpkg", "out": tmp_path})


def test_a_line_through_a_tunnel_or_a_median_is_no_new_road(tmp_path):
    middle = [block for block in BLOCKS if block[0][0] == block[1][0] == 400]
    one_way = {"highway": "primary", "oneway": "yes"}
    carriageways = [
        SITE.way((400, 0), (400 + side, 30), (400 + side, 770), (400, 800), **one_way) for side in (-10, 10)
    ]
    ways = [*carriageways, *(SITE.way(*block, highway="residential", tunnel="yes") for block in HIDDEN)]
    across = [
        block for block in BLOCKS if block[0][1] == block[1][1] not in (0, 800) and 400 in (block[0][0], block[1][0])
    ]
    left = [block for block in BLOCKS if block not in across]
    run = counted(tmp_path, osm(tmp_path, [*middle, *HIDDEN, *across], ways), surveyed(left))
    assert run.layer("changes").empty


@pytest.mark.parametrize(("width", "source"), [("8.1", "second_map"), ("15", "class")])
def test_its_widths_stand_in_only_if_they_are_like_the_runs_own(tmp_path, contracts, width, source):
    (tmp_path / "Region.tsv").write_text(as_microsoft(surveyed().geometry, WidthMeters=width))
    run = counted(tmp_path, osm(tmp_path), tmp_path / "Region.tsv")
    streets = run.layer("streets")
    assert set(streets["width_source"]) == {source}
    assert streets["width_m"].median() == pytest.approx(8.1 if source == "second_map" else 7.5)
    assert run.manifest["totals"]["width_measured_share"] == 0
    assert "Second map: Microsoft Road Detections, ODbL" in run.manifest["licences"]


def test_the_settings_for_lines_describe_the_second_map_beside_osm(tmp_path):
    second = surveyed(kind=["Trail" if block in HIDDEN else "Local" for block in BLOCKS])
    columns = {"road_class": "kind", "classes": {"Trail": "path", "Local": "residential"}}
    assert counted(tmp_path, osm(tmp_path, HIDDEN), second, columns=columns).layer("changes").empty


def test_with_imagery_a_road_that_both_have_ranks_higher(tmp_path, contracts):
    from rasterio import Affine, features

    only_seen, only_mapped = [((500, 300), (500, 400)), ((500, 400), (500, 500))], [((600, 600), (700, 600))]
    seen = shapely.buffer(shapely.linestrings([own for own in BLOCKS if own not in only_mapped]), 4)
    transform = Affine(1, 0, -60, 0, -1, SIDE + 60)
    mask = features.rasterize(seen, (SIDE + 120,) * 2, transform=transform).astype("uint8") * 255
    run = flows.vectorize(
        write_tif(tmp_path / "mask.tif", mask, transform=transform, crs=SITE.crs),
        osm=osm(tmp_path, [*HIDDEN, *only_seen, *only_mapped]),
        second_map=surveyed([own for own in BLOCKS if own not in only_seen]),
        out=tmp_path / "out",
    )
    changes = run.layer("changes")
    assert changes["found_in"].tolist() == ["both", "imagery", "second_map"]
    assert changes["confidence"].iloc[0] > changes["confidence"].iloc[1] + 0.02
    assert run.manifest["totals"]["street_km"] == pytest.approx(14.4, abs=0.1)


def test_each_town_has_its_part_of_it(tmp_path, contracts, reports):
    other = Site(3.2, 1.8)
    roads = write_osm(tmp_path / "country.osm", [*SITE.town(SIDE), *other.town(400)])
    (tmp_path / "Region.tsv").write_text(as_microsoft(surveyed().geometry))
    options = {"second_map": tmp_path / "Region.tsv", "towns": True, "settlements": {"least_buildings": 50}}
    run = flows.indicators(roads=roads, out=tmp_path / "out", **options)
    assert run.table()[["street_density_trust", "from_map_alone"]].to_numpy().tolist() == [
        ["good", False],
        ["check", True],
    ]
    assert run.manifest["totals"]["street_density_trust"] == "check"
    assert "Second map: Microsoft Road Detections, ODbL" in run.manifest["licences"]
    with collecting() as notes:
        check_job(load_job(None, {"osm": roads, "out": tmp_path, **options}))
    assert any(note.topic == "second_map" for note in notes)


@pytest.mark.parametrize("form", ["zip", "gz", "parquet"])
@pytest.mark.parametrize("lon", [3.0, 179.998])
def test_of_a_regions_file_only_the_job_is_kept(tmp_path, form, lon):
    here, far = surveyed(site=Site(lon)), surveyed(site=Site(20, 5))
    here = here[shapely.length(here.geometry.to_numpy()) < 1]  # publishers cut their lines at 180°
    lines = [*far.geometry, *here.geometry]
    file = tmp_path / {"zip": "Region.zip", "gz": "part.csv.gz", "parquet": "region.parquet"}[form]
    if form == "zip":
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("Region.tsv", as_microsoft(lines))
    elif form == "gz":
        file.write_bytes(gzip.compress(as_microsoft(lines, "").encode()))
    else:
        gpd.GeoDataFrame(geometry=lines, crs=4326).to_parquet(file, write_covering_bbox=True)
    with collecting() as notes:
        found, _ = read_second_map(file, (lon - 0.1, 1.7, lon + 0.1, 1.9), Columns(), Limits())
    assert len(found.ways) == len(here)
    assert f"has {len(here)} lines" in notes[0].text
    with pytest.raises(InputError, match=r"nothing in the area.*The area is at"):
        read_second_map(file, (50, 50, 51, 51), Columns(), Limits())


def test_a_download_that_was_cut_short_is_refused(tmp_path):
    (tmp_path / "Region.tsv").write_text(as_microsoft(surveyed().geometry)[:-30])
    with pytest.raises(InputError, match="cut short"):
        read_second_map(tmp_path / "Region.tsv", None, Columns(), Limits())


@pytest.mark.parametrize("name", ["indonesia_2022.tsv", "saint_lucia.parquet"])
def test_microsofts_own_files_are_known(data, name):
    found, licence = read_second_map(data / "second/microsoft" / name, None, Columns(), Limits())
    assert len(found.ways) > 2
    assert licence == "Microsoft Road Detections, ODbL"


@pytest.mark.slow
def test_cambridges_survey_confirms_its_osm_and_finds_hidden_streets(data, tmp_path, monkeypatch):
    from benchmarks import second_map

    monkeypatch.setattr(second_map, "_OUT", tmp_path)
    files = (
        data / "scenes/cambridge" / name
        for name in ("osm_2023.osm.pbf", "surveyed_centerlines.geojson", "city.geojson")
    )
    whole = second_map.counted("whole", *files)
    assert whole.manifest["totals"]["street_density_trust"] == "good"
    scores = second_map.found_again(whole, 3, 5)
    assert min(scores["Hidden length proposed"], scores["Right, of those that hiding adds"]) > 0.85
