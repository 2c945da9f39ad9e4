"""People in areas and cells, the urban extent, and what cutting an area does to its people."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio import features

import flows
from flows.check import check_job
from flows.job import load_job
from roadcore import InputError
from roadcore.geo import WGS84, project
from roadcore.notes import WARNING, collecting
from roadcore.settings import Columns
from roadcore.sources.areas.cutting import Cuts, cut_areas
from roadcore.sources.places import size_km2
from roadcore.sources.population.extent import UrbanRule, draw_urban_extent
from roadcore.sources.population.people import People
from roadcore.sources.population.urbanisation import Cells, urban_cells
from tests import countries
from tests.helpers import CRS, ORIGIN, box, frame, grid_lines, write_tif


def write_people(path, people, cell_m=1000, left_m=0):
    """Write a raster whose south-west corner is at the origin, or some way east of it."""
    people = np.asarray(people, np.float32)
    top = ORIGIN[1] + cell_m * len(people)
    return write_tif(path, people, transform=Affine(cell_m, 0, ORIGIN[0] + left_m, 0, -cell_m, top))


def extent_km2(rasters, place, kind="centre"):
    found = draw_urban_extent(project(place, CRS, WGS84), UrbanRule(kind), People(tuple(rasters), Columns()))
    return project(found.shape, WGS84, CRS).area / 1e6


@pytest.fixture(scope="module")
def random_people(tmp_path_factory):
    people = np.random.default_rng(0).gamma(0.5, 40, (70, 90))
    people[:5] = -99999
    folder = tmp_path_factory.mktemp("people")
    tiles = [
        write_people(folder / "a.tif", people[:, :40], 100),
        write_people(folder / "b.tif", people[:, 40:], 100, 4000),
    ]
    return tiles, people.clip(0).sum()


@given(st.lists(st.tuples(st.integers(0, 9000), st.integers(0, 7000)), min_size=2, max_size=6, unique=True))
def test_the_people_of_any_partition_add_up(random_people, seeds):
    tiles, total = random_people
    whole = box(-10, -10, 9010, 7010)
    parts = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds + ORIGIN), extend_to=whole))
    in_degrees = project(shapely.intersection(parts, whole), CRS, WGS84)
    assert People(tuple(tiles), Columns()).in_shapes(in_degrees, WGS84).population.sum() == pytest.approx(
        total, rel=1e-4
    )


def drawn(picture):
    return np.array([[{"#": 10_000, "-": 400, ".": 0}[cell] for cell in row] for row in picture.split()])


@pytest.mark.parametrize(
    ("picture", "centre", "cluster"),
    [
        ("####.", 0, 4),
        ("#####", 5, 5),
        ("###... ...###", 0, 6),  # centres join by their sides only
        ("### #.# #.#", 9, 9),  # a majority takes one cell, and with it the next
        ("###### #....# #....# #....# ######", 30, 30),
        ("######### #.......# #.......# #.......# #.......# #.......# #########", 32, 32),
        ("#####- ...... ---...", 5, 6),
    ],
)
def test_the_degree_of_urbanisation(picture, centre, cluster):
    people = np.pad(drawn(picture), 1)
    assert [urban_cells(Cells(people, np.ones(people.shape)), kind).sum() for kind in ("centre", "cluster")] == [
        centre,
        cluster,
    ]


def test_the_rule_looks_as_far_beyond_the_areas_as_it_must_and_across_tiles(tmp_path):
    people = np.zeros((5, 60))
    people[2, 2:42] = 1600
    tiles = [
        write_people(tmp_path / "a.tif", people[:, :36]),
        write_people(tmp_path / "b.tif", people[:, 36:], left_m=36_000),
    ]
    assert extent_km2(tiles, box(2000, 2000, 3000, 3000)) == pytest.approx(40, rel=1e-3)
    with collecting() as notes:
        extent_km2(tiles[:1], box(30_000, 2000, 36_000, 3000))
    assert any(note.topic == WARNING and "next tile" in note.text for note in notes)


def test_the_sea_is_no_part_of_a_cell_or_of_the_extent_but_unbuilt_ground_is(tmp_path):
    coast = np.zeros((100, 100))
    coast[20:80, 24:60] = 26
    coast[:, :26] = -99999
    assert extent_km2([write_people(tmp_path / "coast.tif", coast, 100)], box(0, 0, 9000, 9000)) == pytest.approx(
        6 * 3.4, rel=1e-3
    )
    constrained = np.full((100, 100), -99999.0)
    constrained[::4, ::4], constrained[20:80:2, 20:80:2] = 10, 80
    assert extent_km2([write_people(tmp_path / "built.tif", constrained, 100)], box(0, 0, 9000, 9000)) == pytest.approx(
        36, rel=1e-3
    )


def test_a_town_with_no_centre_is_told_to_try_the_cluster(tmp_path):
    raster = write_people(tmp_path / "a.tif", np.pad([[9000]], 3))
    with pytest.raises(InputError, match=r"most is 9,000\. Try --urban-extent cluster"):
        extent_km2([raster], box(0, 0, 7000, 7000))
    assert extent_km2([raster], box(0, 0, 7000, 7000), "cluster") == pytest.approx(1, rel=1e-3)


WARDS = frame(
    [box(0, 0, 1000, 1000), box(1000, 0, 2000, 1000), box(2000, 0, 3000, 1000)],
    name=["In", "Edge", "Out"],
    population=[20_000.0, 20_000.0, 5000.0],
    gdp=100.0,
)


def cut(folder, wards=WARDS, water=None, people=None):
    frame([box(-50, -50, 1100, 1050)]).to_file(folder / "extent.gpkg")
    if water:
        frame([water]).to_file(folder / "water.gpkg")
    rasters = () if people is None else (write_people(folder / "people.tif", people, 100),)
    with collecting() as notes:
        areas = cut_areas(
            wards,
            Cuts(
                folder / "extent.gpkg", water and folder / "water.gpkg", People(rasters, Columns()) if rasters else None
            ),
            Columns(),
        ).areas
    return areas, " ".join(note.text for note in notes if note.topic == WARNING)


def test_cutting_an_area_cuts_its_people_and_product_by_its_land_and_says_so(tmp_path):
    areas, warned = cut(tmp_path)
    assert areas[["population", "gdp"]].to_numpy() == pytest.approx(
        np.array([[20_000, 100], [2000, 10], [0, 0]]), rel=1e-4
    )
    assert "cuts Edge" in warned


def test_nobody_is_lost_with_the_water(tmp_path):
    areas, _ = cut(tmp_path, water=box(0, 0, 500, 1000) | box(1500, 0, 2000, 1000))
    assert areas["population"].tolist() == pytest.approx([20_000, 4000, 0], rel=1e-3)


def test_a_tables_totals_win_and_the_raster_shares_them_out_and_fills_its_gaps(tmp_path):
    people = np.full((10, 30), 100.0)
    people[:, 10] = 900
    areas, warned = cut(tmp_path, WARDS.assign(population=[np.nan, 20_000, 5000]), people=people)
    assert (areas["population"].tolist(), warned) == (pytest.approx([10_000, 10_000, 0], rel=1e-3), "")


def test_an_area_that_the_raster_cuts_through_gets_no_population(tmp_path):
    areas, warned = cut(tmp_path, WARDS.drop(columns="population"), people=np.ones((10, 5)))
    assert np.isnan(areas["population"].iloc[0])
    assert "does not cover all of In" in warned


@pytest.fixture
def job(tmp_path):
    """A town of 2 by 2 km with 80,000 people, most in its west, in open country that has roads too."""
    people = np.ones((60, 60))
    people[20:40, 20:30], people[20:40, 30:40] = 300, 100
    frame(shapely.transform(np.array(grid_lines(400, 5600)), lambda xy: xy + 100)).to_file(tmp_path / "roads.gpkg")
    frame([box(500, 500, 5500, 5500)], name="Town").to_file(tmp_path / "area.gpkg")
    population = write_people(tmp_path / "people.tif", people, 100)
    return {
        "roads": tmp_path / "roads.gpkg",
        "areas": tmp_path / "area.gpkg",
        "population": population,
        "out": tmp_path / "out",
    }


@pytest.mark.parametrize("has_areas", [True, False])
def test_a_run_on_the_centre_has_its_layer_and_the_people_of_each_cell(reports, job, has_areas):
    run = flows.indicators(**job | {"areas": job["areas"] if has_areas else None}, urban_extent="Center")
    totals, grid = run.manifest["totals"], run.layer("grid")
    assert (totals["area_km2"], totals["population"]) == pytest.approx((4, 80_000), rel=1e-3)
    assert totals["population_density_score"] == pytest.approx(100 * (1 - 5 / 15), rel=1e-3)
    assert sorted(set(grid["population"][grid.area > 1e5].round(-1))) == [2500, 7500]
    assert "people.tif" in run.layer("urban_extent")["source"].iloc[0]
    report, log = ((run.path / page).read_text("utf-8") for page in ("report.html", "log.html"))
    assert "Its rules are those of 2022." in report
    assert "rules of 2022, from people.tif" in log


def test_the_raster_shows_open_country_that_has_many_roads_and_a_table_scales_the_cells(job):
    gpd.read_file(job["areas"]).assign(population=100_000).to_file(job["areas"])
    run = flows.indicators(**job, urban_extent="none")
    assert "urban extent" in run.manifest["totals"]["trust_reason"]
    assert run.layer("grid")["population"].sum() == pytest.approx(100_000)
    assert run.manifest["totals"]["open_country_share"] > 0.6


def test_check_draws_the_extent_and_asks_for_the_raster(job):
    options = {"osm": job.pop("roads"), "urban_extent": "centre"} | job
    with collecting() as notes:
        check_job(load_job(None, options))
    assert any("80,000 people on 4.0 km²" in note.text for note in notes)
    with pytest.raises(InputError, match="--population"):
        check_job(load_job(None, options | {"population": None}))


@pytest.mark.parametrize(("kind", "least_class"), [("centre", 3), ("cluster", 2)])
def test_belgium_is_as_flexurba_has_it(data, tmp_path, kind, least_class):
    folder = data / "extent/liege"
    with rasterio.open(folder / "flexurba_level1_R2022A_rules.tif") as file:
        theirs, transform, crs = file.read(1) >= least_class, file.transform, file.crs.to_wkt()
        place = project(shapely.box(*file.bounds).buffer(-100).segmentize(1000), crs, WGS84)
    options = {"osm": "overpass", "out": tmp_path, "population": folder / "ghs_pop_1km.tif", "urban_extent": kind}
    cuts = load_job(None, options).area_files.cuts
    shape = project(draw_urban_extent(place, cuts.urban_extent, cuts.population).shape, WGS84, crs)
    ours = features.geometry_mask([shape], theirs.shape, transform, invert=True)
    assert (ours != theirs).sum() <= 0.001 * theirs.sum()


@pytest.mark.slow
def test_moroni_goes_from_a_countrys_files_and_a_box_to_four_scores(data, tmp_path):
    folder, bbox = data / "extent/comoros", (43.21, -11.75, 43.28, -11.67)
    options = {"population": folder / "worldpop_100m.tif", "urban_extent": "cluster", "bbox": bbox}
    totals = flows.indicators(roads=folder / "comores.osm.pbf", out=tmp_path, **options).manifest["totals"]
    scored = ("intersection_density", "street_density", "land_allocated", "population_density")
    assert all(totals[f"{figure}_score"] is not None for figure in scored)
    assert 30 < totals["area_km2"] < 40  # nearly half of the box is sea


def test_by_the_rules_of_2023_water_has_no_say_in_smoothing():
    people = np.pad(np.array([[20_000, 20_000], [20_000, 10]]), 1)
    land = (people > 0).astype(float)
    assert [urban_cells(Cells(people, land, built), "centre").sum() for built in (None, 0 * land)] == [3, 4]


@pytest.mark.slow
def test_built_surface_takes_belgiums_centres_to_what_flexurba_has_by_the_rules_of_2023(data):
    def read(name):
        with rasterio.open(data / f"extent/liege/ghs_{name}_1km.tif") as file:
            return file.read(1, masked=True).filled(0).astype(float)

    cells = Cells(read("pop"), read("land") / 1e6, read("built_s") / 1e6)
    assert urban_cells(cells, "centre").sum() == pytest.approx(2137, rel=0.01)


def test_a_raster_that_is_named_as_constrained_has_no_sea(tmp_path):
    site, blocks = countries.Site(), [((0, 0, 2000, 1500), 20_000)]
    place = project(shapely.box(0, 0, 2000, 2000), site.crs, WGS84)
    files = [
        countries.write_people(tmp_path / name, site, blocks, elsewhere=-99999)
        for name in ("pop_UC_1.tif", "pop_CN_1.tif")
    ]
    sizes = [size_km2(draw_urban_extent(place, UrbanRule("centre"), People.of(file)).shape) for file in files]
    assert sizes == pytest.approx([3, 4], rel=0.01)
