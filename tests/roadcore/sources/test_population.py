import zipfile

import geopandas as gpd
import numpy as np
import osmium
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine

import roadcore as rc
from roadcore import InputError
from roadcore.settings import Columns
from roadcore.sources.areas.cutting import Cuts, cut_areas
from roadcore.sources.population.people import People
from tests.helpers import CRS, ORIGIN, box, frame, line, write_tif
from tests.roadcore.sources.notes import listening

CELL_DEG = 1 / 1200
PLACE = (2.99, 1.79, 3.03, 1.83)


def raster(path, west=3.0, value=10.0):
    """Ten by ten cells as WorldPop has them, of which the top row is sea."""
    people = np.full((10, 10), value, np.float32)
    people[0] = -99999
    return write_tif(path, people, transform=Affine(CELL_DEG, 0, west, 0, -CELL_DEG, 1.82), crs="EPSG:4326")


def people(source, within=PLACE):
    return People.of(source).cells(within, CRS)["people"].sum()


def test_tiles_are_read_from_a_folder_a_pattern_or_a_zip_and_only_in_the_place(tmp_path):
    raster(tmp_path / "a.tif")
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.write(raster(tmp_path / "b.tif", west=3.0 + 10 * CELL_DEG), "b.tif")
    (tmp_path / "b.tif").unlink()
    assert [people(tmp_path / name) for name in ("", "*.tif", "b.zip")] == [1800, 900, 900]
    assert people(tmp_path, (2.99, 1.79, 3.0 + 4.5 * CELL_DEG, 1.83)) == 450


@pytest.mark.parametrize(
    ("second", "problem"),
    [({"west": 3.0}, "same cells"), ({"west": 3.01, "value": 1e9}, "cannot be people")],
)
def test_what_cannot_be_added_up_is_refused(tmp_path, second, problem):
    raster(tmp_path / "2020.tif")
    raster(tmp_path / "2025.tif", **second)
    with pytest.raises(InputError, match=problem):
        people(tmp_path)


def test_a_raster_of_another_place_is_refused(tmp_path):
    with pytest.raises(InputError, match="no data for this place"):
        people(raster(tmp_path / "a.tif", west=40))


TOWN = box(200, 200, 800, 800)
HECTARES = Affine(100, 0, ORIGIN[0], 0, -100, ORIGIN[1] + 1000)
KILOMETRES = Affine(1000, 0, ORIGIN[0] - 3000, 0, -1000, ORIGIN[1] + 5000)
FIFTY = np.full((10, 10), 50, np.float32)


def in_areas(source, areas=(TOWN,), water=None, land_area=None, **columns):
    cuts = Cuts.of(None, source, Columns(**columns), water=water, land_area=land_area)
    return cut_areas(frame(areas, name="Town"), cuts, Columns()).areas["population"].tolist()


def described(path, *names, unit=None):
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.units = names, [unit] * len(names)
    return path


@pytest.mark.parametrize(
    ("name", "value", "unit"),
    [
        ("KEN_pph_v2b_2020.tif", 50, None),
        ("ken_pd_2020_1km.tif", 5000, None),
        ("gpw_v4_population_density_rev11_2020_30_sec.tif", 5000, None),
        ("people.tif", 5000, "persons/km²"),
    ],
)
def test_a_density_is_not_a_count(tmp_path, name, value, unit):
    at = Affine(CELL_DEG, 0, 2.99, 0, -CELL_DEG, 1.83)
    file = write_tif(tmp_path / name, np.full((48, 48), value, np.float32), transform=at, crs="EPSG:4326")
    assert in_areas(described(file, "", unit=unit)) == pytest.approx([1800], rel=0.002)


@pytest.mark.parametrize(
    "name", ["ha_noi.tif", "odense.tif", "pop_1km_2020.tif", "pop_km_2020.tif", "ken_ppp_2020.tif"]
)
def test_other_names_are_those_of_counts(tmp_path, name):
    assert in_areas(
        write_tif(tmp_path / name, FIFTY, transform=HECTARES @ Affine.scale(2)), [box(0, 0, 600, 600)]
    ) == pytest.approx([450])


def test_a_density_that_names_no_unit_is_asked_about(tmp_path):
    file = write_tif(tmp_path / "population_density.tif", FIFTY, transform=HECTARES)
    with pytest.raises(InputError, match=r"columns\.population_unit"):
        in_areas(file)
    found = [in_areas(file, population_unit=unit)[0] for unit in ("cell", "ha", "km2")]
    assert found == pytest.approx([1800, 1800, 18], rel=0.002)


@pytest.mark.parametrize(
    ("kind", "fill"), [("uint8", 255), ("int16", 32767), ("uint16", 65535), ("uint32", 2**32 - 1), ("float32", 3.4e38)]
)
def test_the_top_of_a_type_is_not_people(tmp_path, kind, fill):
    values = FIFTY.astype(kind)
    values[:, 7:] = fill
    file = write_tif(tmp_path / "a.tif", values, transform=HECTARES)
    assert in_areas(file) == pytest.approx([1500])
    with listening() as said:
        people(file)
    assert "30 cells, taken for no data" in said.warnings


def test_a_named_band_and_an_alpha_band_need_no_question(tmp_path):
    file = write_tif(tmp_path / "a.tif", np.stack([FIFTY / 5, FIFTY, FIFTY / 2]), transform=HECTARES)
    assert in_areas(described(file, "M_0", "population", "F_15")) == pytest.approx([1800])
    described(file, "pop_2000", "pop_2010", "pop_2020")
    with pytest.raises(InputError, match=r"pop_2000, pop_2010, pop_2020.*columns\.population_band"):
        in_areas(file)
    assert [in_areas(file, population_band=band)[0] for band in ("POP 2020", 2)] == pytest.approx([900, 1800])
    alpha = np.where(np.arange(10) < 7, 255, 0 * FIFTY)
    file = write_tif(tmp_path / "b.tif", np.stack([FIFTY, alpha]), transform=HECTARES, colours=("gray", "alpha"))
    assert in_areas(file) == pytest.approx([1500])


def census(side=200, people=200.0):
    return frame(
        [box(x, y, x + side, y + side) for x in range(-100, 1000, side) for y in range(-100, 1000, side)],
        population=people,
    )


@pytest.mark.parametrize("crs", [CRS, 3857, 4326])
@pytest.mark.parametrize("as_points", [False, True])
def test_a_grid_of_polygons_or_of_their_middles(tmp_path, crs, as_points):
    grid = census().assign(households=70, id=lambda own: own.index)
    grid.set_geometry(grid.centroid if as_points else grid.geometry).to_crs(crs).to_file(tmp_path / "grid.gpkg")
    assert in_areas(tmp_path / "grid.gpkg", [TOWN, box(0, 0, 150, 100)]) == pytest.approx([1800, 75], rel=0.002)


def test_a_grids_column_is_found_or_asked_for_and_may_be_a_density(tmp_path):
    census().rename(columns={"population": "ken_general_2020"}).to_file(file := tmp_path / "grid.gpkg")
    assert in_areas(file) == pytest.approx([1800])
    census().rename(columns={"population": "ind"}).assign(dens_km2=2500).to_file(file)
    with pytest.raises(InputError, match="the columns ind, dens_km2"):
        in_areas(file)
    assert [in_areas(file, population_band=name)[0] for name in ("ind", "dens_km2")] == pytest.approx(
        [1800, 900], rel=0.002
    )
    pd.concat([census(), census()]).to_file(file)
    with pytest.raises(InputError, match="several rows for one cell"):
        in_areas(file)


def test_people_at_their_addresses_count_where_they_are(tmp_path):
    homes = frame(shapely.points(ORIGIN + np.random.default_rng(0).integers(0, 200, (300, 2)) * 5 + 2.5), residents=4)
    homes.set_geometry(homes.translate(0.3, 0.7)).to_file(tmp_path / "homes.gpkg")
    assert in_areas(tmp_path / "homes.gpkg") == pytest.approx([4 * homes.within(TOWN).sum()])


def test_a_grid_and_a_raster_of_the_same_cells_draw_the_same_centre(tmp_path):
    values = np.zeros((8, 8), np.float32)
    values[3:6, 2:6] = 6000
    cells = People.of(write_tif(tmp_path / "a.tif", values, transform=KILOMETRES)).cells((2.9, 1.7, 3.1, 1.9), CRS)
    cells.rename(columns={"people": "population"}).query("population > 0").to_file(tmp_path / "a.gpkg")
    place = frame([box(-3000, -3000, 5000, 5000)], name="Town")
    drawn = [cut_areas(place, Cuts.of("centre", tmp_path / name), Columns()).areas for name in ("a.tif", "a.gpkg")]
    assert [(own.area[0], own["population"][0]) for own in drawn] == [pytest.approx((12e6, 72_000), rel=1e-3)] * 2


def island(path, sea=-200):
    """Sixteen peopled cells, of which the twelve on the rim are mostly sea. The two wards meet inside cells."""
    values = np.full((8, 8), sea, np.float32)
    values[2:6, 2:6] = 1000
    return write_tif(path, values, transform=KILOMETRES), [box(-400, -400, 500, 2400), box(500, -400, 2400, 2400)]


def test_a_shore_cells_people_live_on_its_land(tmp_path):
    file, wards = island(tmp_path / "a.tif")
    assert in_areas(file, wards) == pytest.approx([6000, 10_000])

    per_km2_of_land, _ = island(tmp_path / "gpw_v4_population_density.tif")
    assert sum(in_areas(per_km2_of_land, wards)) == pytest.approx(7840, rel=0.002)

    file, _ = island(tmp_path / "b.tif", sea=0)
    with listening() as said:
        assert sum(in_areas(file, wards)) == pytest.approx(7840)
    assert "--water" in said.warnings
    frame([box(-9000, -9000, 9000, 9000) - shapely.union_all(wards)]).to_file(sea := tmp_path / "sea.gpkg")
    with listening() as said:
        assert in_areas(file, wards, sea) == pytest.approx([6000, 10_000])
        assert in_areas(file, wards[:1], sea) == pytest.approx([6000])
    assert not said.warnings

    land_km = np.array([0, 0, 0.4, 1, 1, 0.4, 0, 0])
    land = write_tif(tmp_path / "land.tif", 1e6 * np.outer(land_km, land_km), transform=KILOMETRES)
    assert in_areas(file, wards, land_area=land) == pytest.approx([6000, 10_000])


def test_a_grids_shore_cells_have_their_people_on_land_too(tmp_path):
    frame([box(0, 0, 1000, 1000)], population=1800).to_file(tmp_path / "grid.gpkg")
    frame([box(-900, -900, 1900, 1900) - TOWN]).to_file(tmp_path / "sea.gpkg")
    assert in_areas(tmp_path / "grid.gpkg", water=tmp_path / "sea.gpkg") == pytest.approx([1800], rel=1e-4)


def test_no_people_are_taken_from_a_neighbour_or_from_unsettled_land(tmp_path):
    file, wards = island(tmp_path / "a.tif")
    with listening() as said:
        assert in_areas(file, [box(-1000, -1000, 1500, 3000)]) == pytest.approx([10_000])
    assert not said.warnings
    assert in_areas(file, [box(-400, -400, -100, -100)]) == pytest.approx([90])

    with rasterio.open(file, "r+") as raster:  # fields go on to the west of the second row
        raster.write(np.zeros((1, 1, 1), np.float32), window=((3, 4), (1, 2)))
    assert sum(in_areas(file, wards)) < 15_500

    file, wards = island(tmp_path / "ken_pop_2020_CN_1km.tif")
    assert sum(in_areas(file, wards)) == pytest.approx(7840)


def test_a_lone_cell_is_no_shore_of_a_smaller_area(tmp_path):
    values = np.full((8, 8), -200, np.float32)
    values[4, 3] = 1800
    with listening() as said:
        assert in_areas(write_tif(tmp_path / "a.tif", values, transform=KILOMETRES)) == pytest.approx([648])
    assert "1,152 people just beyond" in said.warnings


def test_addresses_show_the_built_up_land_and_its_density_must_make_sense(tmp_path):
    streets = frame([line((0, y), (3000, y)) for y in (0, 500, 1000)], highway="residential")
    homes = frame(shapely.points(ORIGIN + np.random.default_rng(0).uniform(100, 500, (200, 2))), residents=4)
    homes.to_file(tmp_path / "homes.gpkg")
    area = frame([box(0, 0, 3000, 1000)])
    found = rc.compute_indicators(streets, area, covered=area, population=tmp_path / "homes.gpkg").iloc[0]
    assert (0.16 < found["area_km2"] < 0.3, found["population"]) == (True, pytest.approx(800))
    with pytest.raises(InputError, match="built-up part"):
        rc.compute_indicators(streets, area.assign(population=300_000), covered=area, buildings=homes)


def test_half_a_million_to_the_square_kilometre_stops_the_run_with_the_likely_cause(tmp_path):
    with pytest.raises(InputError, match=r"to the km².*a density"):
        in_areas(write_tif(tmp_path / "a.tif", 100 * FIFTY, transform=HECTARES))
    wards = frame([TOWN, box(0, 0, 50, 50), box(50, 0, 99, 50)], name=["Town", "Towers", "Park"])
    with pytest.raises(InputError, match=r"Town would have 180,000 people.*larger area"):
        cut_areas(wards.assign(population=[180_000, 0, 0]), Cuts(), Columns())
    with listening() as said:
        cut_areas(wards.assign(population=[9000, 2000, 0]), Cuts(), Columns())
    assert "Towers would have" in said.warnings


def test_the_comoros_keep_their_people_at_a_kilometre(data, tmp_path):
    """The two islands that have a whole coastline. By area alone, the coarse raster loses over 5% to the sea."""
    coasts = osmium.FileProcessor(data / "extent/comoros/comores.osm.pbf").with_locations()
    ways = coasts.with_filter(osmium.filter.TagFilter(("natural", "coastline")))
    lines = [shapely.LineString([(node.lon, node.lat) for node in way.nodes]) for way in ways if way.is_way()]
    islands = np.array(sorted(shapely.get_parts(shapely.polygonize(lines)), key=shapely.area)[-2:])
    with rasterio.open(fine := data / "extent/comoros/worldpop_100m.tif") as raster:
        values = np.pad(raster.read(1, masked=True).filled(np.nan), 30, constant_values=np.nan)
        at = raster.transform @ Affine.translation(-30, -30) @ Affine.scale(10)
    rows, columns = np.array(values.shape) // 10
    sums = np.ma.masked_invalid(values[: rows * 10, : columns * 10].reshape(rows, 10, columns, 10)).sum((1, 3))
    coarse = write_tif(tmp_path / "a.tif", sums.filled(-1), transform=at, crs="EPSG:4326")
    truth = People.of(fine).in_shapes(shapely.buffer(islands, 0.02), "EPSG:4326").population.sum()
    areas = gpd.GeoDataFrame({"name": ["Anjouan", "Grande Comore"]}, geometry=islands, crs=4326)
    found = cut_areas(areas, Cuts.of(None, coarse), Columns()).areas["population"].sum()
    assert People.of(coarse).in_shapes(islands, "EPSG:4326").population.sum() < 0.95 * truth
    assert found == pytest.approx(truth, rel=0.01)
