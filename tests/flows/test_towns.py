import csv
import json
import shutil

import geopandas as gpd
import numpy as np
import openpyxl
import pytest
import rasterio
import shapely
from fastapi.testclient import TestClient

import flows
import roadcore as rc
from data_contracts import check
from data_contracts.towns import town_facts
from flows import towns as towns_flow
from flows.check import check_job
from flows.job import load_job
from roadcore import InputError
from roadcore.country import common_crs
from roadcore.geo import WGS84
from roadcore.notes import collecting
from roadcore.sources.areas.towns import with_earlier_ids
from roadcore.sources.published_cities import HEADINGS
from roadcore.store.layers import read_csv, write_csv
from roadcore.store.runs import prune_runs
from tests.countries import Site, write_osm, write_people
from tests.helpers import write_tif

SMALL = {"towns": True, "settlements": {"least_buildings": 50}}
WEST, EAST, HAMLET = Site(3, 10), Site(27.1, 10.4), Site(5, 11)


def country(path, west=600, names=("Westby", "=Easton")):
    ways = [*WEST.town(west), WEST.ring(110, 110, 190, 190, leisure="park"), *EAST.town(400), *HAMLET.town(200)]
    places = [WEST.place(900_001, names[0], population="4000"), WEST.place(900_004, "A quarter", "village", (100, 100))]
    return write_osm(path, ways, [*places, EAST.place(900_002, names[1]), HAMLET.place(900_003, "Tiny")])


@pytest.fixture(scope="module")
def counted(tmp_path_factory):
    from tests.conftest import patched
    from tests.shortcuts import CONTRACTS, MAPS, REPORT

    folder = tmp_path_factory.mktemp("country")
    rows = [["City Name", *HEADINGS.values()], ["A", 5, 10], ["B", 10, 20], ["C", 15, 30], ["D", 90, 100], ["", 1, 1]]
    with (folder / "cities.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    with patched([*CONTRACTS, *REPORT, *MAPS]):
        roads = country(folder / "country.osm")
        return flows.indicators(roads=roads, out=folder / "out", published_cities=folder / "cities.csv", **SMALL)


def test_each_town_has_a_row_and_a_projection_of_its_own(counted):
    table = counted.table().set_index("name")
    assert table["area_id"].to_dict() == {"Westby": "town-n900001", "=Easton": "town-n900002"}
    assert table["street_km"].tolist() == pytest.approx([8.4, 4.0], rel=0.002)
    assert table["intersections"].tolist() == [45, 21]
    assert table[["buildings", "mapped_population"]].iloc[0].tolist() == [144, 4000]
    assert [town.manifest["crs"] for town in counted.towns] == ["EPSG:32631", "EPSG:32635"]
    assert counted.layer("areas").area.tolist() == pytest.approx(table["area_km2"] * 1e6, rel=0.002)
    assert len(counted.layer("intersections")) == 66


def test_the_total_is_of_the_towns_and_open_space_is_of_those_that_have_any(counted):
    table, total = counted.table(), counted.manifest["totals"]
    assert total["street_density"] == pytest.approx(table["street_km"].sum() / table["area_km2"].sum(), rel=1e-4)
    assert table["open_space_pct"].isna().tolist() == [False, True]
    assert total["public_space_pct"] == pytest.approx(table["public_space_pct"][0])


def test_a_town_of_the_map_that_has_no_row_is_named(counted):
    assert counted.manifest["towns"]["left_out"] == ["Tiny"]
    assert "have no row: Tiny" in (counted.path / "report.html").read_text("utf-8")


def test_the_workbook_and_the_report_set_the_towns_among_the_published_cities(counted):
    header, town, nation = openpyxl.load_workbook(counted.path / "indicators.xlsx")["SDG 11.7.1"].values
    assert header[7:11] == ("City Code", "City Name", *HEADINGS.values())
    assert (town[8], nation[8]) == ("Westby", None)
    assert town[9] == nation[9] == pytest.approx(counted.table()["public_space_pct"][0])
    page = (counted.path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("for 4 cities", "<td>75%</td>", "potential open space", "national figure"))
    assert "'=Easton" in (counted.path / "summary.csv").read_text("utf-8")


def test_the_dashboard_and_the_exports_read_a_country_as_any_run(counted):
    from flows.dashboard.app import create_app

    client = TestClient(create_app(counted.out), base_url="http://127.0.0.1")
    assert len(client.get("/api/indicators").json()["areas"]) == 2
    assert client.get("/api/runs/latest").json()["downloads"][0] == "summary.csv"
    assert len(client.get("/api/runs/latest/outlines").json()["paths"]) == 2
    assert counted.graph().number_of_nodes() == 7 * 7 + 5 * 5


@pytest.mark.parametrize(
    ("file", "column", "fact"),
    [("indicators", "street_density", "follows_from_its_run"),
     ("indicators_total", "street_km", "follows_from_its_run"),
     ("indicators", "area_km2", "has_its_outline")],
)  # fmt: skip
def test_the_joined_tables_are_held_to_the_towns_own(counted, tmp_path, file, column, fact):
    run = rc.Run(shutil.copytree(counted.path, tmp_path / counted.id))
    assert town_facts(run)[fact].all()
    table = read_csv(run.path / f"{file}.csv")
    write_csv(run.path / f"{file}.csv", table.assign(**{column: table[column] * 1.1}))
    assert fact in {own["rule"] for own in check.check_table("towns", town_facts(run)) if not own["passed"]}


def test_ids_last_and_only_a_changed_town_is_counted_again(tmp_path):
    first = flows.indicators(roads=country(tmp_path / "2025.osm"), out=tmp_path, **SMALL)
    renumbered = country(tmp_path / "2026.osm", west=700, names=("Newby", "Easton")).read_text().replace("9000", "9100")
    (tmp_path / "2026.osm").write_text(renumbered)
    before = len(list(tmp_path.glob("cache/measure_land/[!.]*")))
    second = flows.indicators(roads=tmp_path / "2026.osm", out=tmp_path, **SMALL)
    assert second.table()["area_id"].tolist() == first.table()["area_id"].tolist()
    assert second.table()["name"].tolist() == ["Newby", "Easton"]
    after = len(list(tmp_path.glob("cache/measure_land/[!.]*")))
    flows.indicators(roads=tmp_path / "2026.osm", out=tmp_path, **SMALL)
    assert before < after == len(list(tmp_path.glob("cache/measure_land/[!.]*")))
    prune_runs(tmp_path, 1)
    assert not first.path.exists()


def test_when_towns_meet_or_part_no_id_is_given_twice():
    def towns(ids, *spans):
        return gpd.GeoDataFrame({"area_id": ids}, geometry=[shapely.box(a, 0, b, 1) for a, b in spans], crs=WGS84)

    earlier = towns(["big", "small"], (0, 3), (4, 5))
    assert with_earlier_ids(towns(["new"], (0, 5)), earlier)["area_id"].tolist() == ["big"]
    parted = with_earlier_ids(towns(["big", "other"], (0, 0.9), (1, 3)), earlier)
    assert parted["area_id"].tolist() == ["big-2", "big"]


def test_one_bad_town_does_not_stop_the_rest(tmp_path, monkeypatch, contracts, reports):
    def count_place(job, *more):
        if job.title == "Westby":
            raise ZeroDivisionError("by zero")
        return real(job, *more)

    real = towns_flow.count_place
    monkeypatch.setattr(towns_flow, "count_place", count_place)
    run = flows.indicators(roads=country(tmp_path / "country.osm"), out=tmp_path, **SMALL)
    bad, good = run.table().itertuples()
    assert (bad.trust, bad.trust_codes, np.isnan(bad.street_density)) == ("poor", "not_counted", True)
    assert good.intersections == run.manifest["totals"]["intersections"] == 21
    assert any("Westby" in warning and "by zero" in warning for warning in run.manifest["warnings"])
    assert "partly_covered" in run.manifest["totals"]["trust_codes"]


def test_the_limit_goes_by_the_towns(tmp_path):
    roads = country(tmp_path / "country.osm")
    with pytest.raises(InputError, match="--towns"):
        flows.indicators(roads=roads, out=tmp_path, bbox=(2, 9, 6, 12), limits={"area_km2": 1})
    with pytest.raises(InputError, match=r"towns cover 0\.\d km²"):
        flows.indicators(roads=roads, out=tmp_path, limits={"area_km2": 0.5}, **SMALL)
    with collecting() as notes:
        check_job(
            load_job(None, {"osm": roads, "out": tmp_path, "bbox": (2, 9, 6, 12), "limits.area_km2": 0.5, **SMALL})
        )
    assert any("1 town " in note.text for note in notes)


def test_with_no_buildings_or_people_it_says_what_to_give(tmp_path):
    with pytest.raises(InputError, match="--population or --buildings"):
        flows.indicators(roads=write_osm(tmp_path / "bare.osm", WEST.streets()), out=tmp_path, towns=True)


def test_a_countrys_files_are_shared_out_among_its_towns(tmp_path):
    def polygons(name, ways):
        gpd.GeoSeries([shapely.Polygon(way.points) for way in ways], crs=WGS84).to_file(tmp_path / name)
        return tmp_path / name

    files = {
        "buildings": polygons(
            "buildings.gpkg", [way for way in WEST.town() + EAST.town(400) if "building" in way.tags]
        ),
        "parcels": polygons(
            "parcels.gpkg",
            [WEST.ring(x + 8, y + 8, x + 92, y + 92) for x in range(0, 600, 100) for y in range(0, 600, 100)],
        ),
        "open_space": polygons("parks.gpkg", [EAST.ring(110, 110, 190, 190)]),
    }
    run = flows.indicators(
        roads=write_osm(tmp_path / "roads.osm", WEST.streets() + EAST.streets(400)), out=tmp_path, **files, **SMALL
    )
    table = run.table()
    assert (table["parcels_share"] > 0.5).tolist() == [True, False]
    assert (table["open_space_pct"] * table["area_km2"]).tolist() == pytest.approx(
        [np.nan, 0.64], rel=0.01, nan_ok=True
    )
    assert {own["role"]: own["source"] for own in run.manifest["inputs"]} == {"osm": str(tmp_path / "roads.osm")} | {
        role: str(file) for role, file in files.items()
    }


@pytest.mark.parametrize("with_people", [False, True])
def test_a_town_across_180_is_one_town(tmp_path, contracts, with_people):
    site, options = Site(179.9977, -16.8), {}
    if with_people:
        values = np.full((60, 36_000), 0.1, "float32")
        values[29:31, [-1, 0]] = 2000
        transform = rasterio.Affine(0.01, 0, -180, 0, -0.01, -16.5)
        options = {
            "population": write_tif(tmp_path / "people.tif", values, transform=transform, crs=WGS84, compress="deflate")
        }
    roads = write_osm(tmp_path / "fiji.osm", site.town(), [site.place(900_001, "Somosomo")])
    run = flows.indicators(roads=roads, out=tmp_path, **options, **SMALL)
    (town,) = run.table().itertuples()
    assert (town.name, town.intersections, round(town.street_km, 1)) == ("Somosomo", 45, 8.4)
    assert run.manifest["crs"] in ("EPSG:32760", "EPSG:32701")
    assert not with_people or town.population == pytest.approx(8000, rel=0.03)


def test_towns_in_one_zone_keep_it():
    def crs(*lons):
        return common_crs(gpd.GeoDataFrame(geometry=[shapely.box(lon, 5, lon + 0.1, 5.1) for lon in lons], crs=WGS84))

    assert (crs(1, 5), "laea" in crs(1, 25), "lon_0=-179" in crs(172, 190)) == ("EPSG:32631", True, True)


class TestByPopulation:
    site = Site(3, 10)
    beyond = Site(*site.at(6000, 0))
    blocks = (((0, 0, 2000, 2000), 15_000), ((6000, 0, 7000, 1000), 6000), ((-6000, 0, -5000, 1000), 3000))

    def run(self, folder, people, **options):
        places = [self.site.place(900_001, "Capital", "city"), self.beyond.place(900_002, "Market")]
        ways = [
            *self.site.streets(2000),
            *self.beyond.streets(1000),
            self.site.way((-6000, 500), (0, 500)),
            *options.pop("ways", ()),
        ]
        roads = write_osm(folder / "country.osm", ways, [*places, self.site.place(900_003, "Hill", where=(-5500, 500))])
        return flows.indicators(roads=roads, out=folder, towns=True, population=people, **options)

    def test_towns_follow_the_degree_of_urbanisation(self, tmp_path, contracts, reports):
        run = self.run(tmp_path, write_people(tmp_path / "people.tif", self.site, self.blocks))
        table = run.table()
        assert table[["name", "town_class"]].to_numpy().tolist() == [["Capital", "centre"], ["Market", "cluster"]]
        assert table["population"].tolist() == pytest.approx([60_000, 6000], rel=0.01)
        assert table["area_km2"].tolist() == pytest.approx([4, 1], rel=0.01)
        assert (run.manifest["towns"]["method"], run.manifest["towns"]["left_out"]) == ("2022", ["Hill"])
        assert "rules of 2022" in (run.path / "report.html").read_text("utf-8")

    def test_built_surface_brings_the_rules_of_2023_and_the_least_size_is_a_setting(self, tmp_path):
        people = write_people(tmp_path / "people.tif", self.site, self.blocks)
        built = write_people(tmp_path / "built.tif", self.site, [((0, 0, 3000, 2000), 250_000)], elsewhere=0)
        run = self.run(tmp_path, people, built_surface=built, settlements={"least_people": 10_000})
        assert run.manifest["towns"]["method"] == "2023"
        assert run.table()["area_km2"].tolist() == pytest.approx([6], rel=0.01)

    def test_a_constrained_rasters_empty_land_is_not_water(self, tmp_path):
        blocks = [((0, 0, 2000, 1500), 20_000), *self.blocks[1:2]]
        run = self.run(tmp_path, write_people(tmp_path / "people.tif", self.site, blocks, elsewhere=-99999))
        assert run.table()["area_km2"][0] == pytest.approx(4, rel=0.01)

    def test_a_raster_that_the_buildings_contradict_is_not_used(self, tmp_path, reports):
        people = write_people(tmp_path / "people.tif", self.site, self.blocks[1:2], elsewhere=0.01)
        houses = [way for way in self.site.town() if "building" in way.tags]
        run = self.run(tmp_path, people, ways=houses, settlements={"least_buildings": 50})
        assert run.table()["name"].tolist() == ["Capital"]
        assert "population" not in run.table()
        assert "contradict" in " ".join(run.manifest["warnings"])
        assert "It was not used" in (run.path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_imagery_serves_the_towns_that_it_reaches(town_config, tmp_path, whole_runs):
    from flows.dashboard.app import create_app

    job = load_job(town_config)
    roads = gpd.read_file(job.osm) if job.osm.endswith("json") else rc.sources.maps.read.read_map(job.osm).ways
    far = Site(*np.add(roads.total_bounds[:2], 0.5))
    lines = [*roads.geometry, *(shapely.LineString(way.points) for way in far.streets())]
    streets = gpd.GeoDataFrame({"highway": "residential", "geometry": lines}, crs=WGS84)
    homes = streets.segmentize(0.0003).extract_unique_points().explode().to_frame("geometry")
    options = {"imagery": job.imagery, "osm": streets, "buildings": homes, "adaptation": {"enabled": False}}
    run = flows.run(out=tmp_path, language="fr", **options, **SMALL)
    assert sorted(run.table()["from_map_alone"]) == [False, True]
    assert len(run.rasters("probability.tif")) == 1
    assert len(run.layer("changes")) == sum(run.manifest["changes"].values()) > 0
    assert "in English: " not in (run.path / "report.html").read_text("utf-8")

    client, (x, y) = (
        TestClient(create_app(tmp_path), base_url="http://127.0.0.1"),
        run.layer("changes").centroid[0].coords[0],
    )
    for layer in ("imagery", "probability"):
        tile = client.get(f"/api/runs/latest/tiles/{layer}/0/{x // 256:.0f}/{-y // 256:.0f}")
        assert len(tile.content) > 3000, layer


@pytest.mark.slow
def test_the_comoros(data, tmp_path, whole_runs):
    folder = data / "extent/comoros"
    options = {"population": folder / "worldpop_100m.tif", "settlements": {"least_buildings": 2500}}
    run = flows.indicators(roads=folder / "comores.osm.pbf", out=tmp_path, towns=True, **options)
    table = run.table().set_index("name")
    assert {"Moroni", "Mutsamudu", "Fomboni"} < set(table.index)
    assert 12 < table["area_km2"]["Moroni"] < 14
    assert json.dumps(run.manifest["warnings"]).count("contradict") == 1
    assert "Foumbouni" in run.manifest["towns"]["left_out"]
