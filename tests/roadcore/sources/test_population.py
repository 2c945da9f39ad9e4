import zipfile

import numpy as np
import pytest
from affine import Affine

from roadcore import InputError
from roadcore.sources.population.rasters import population_files, read_population
from tests.helpers import CRS, write_tif

CELL_DEG = 1 / 1200
PLACE = (2.99, 1.79, 3.03, 1.83)


def raster(path, west=3.0, value=10.0):
    """Ten by ten cells as WorldPop has them, of which the top row is sea."""
    people = np.full((10, 10), value, np.float32)
    people[0] = -99999
    return write_tif(path, people, transform=Affine(CELL_DEG, 0, west, 0, -CELL_DEG, 1.82), crs="EPSG:4326")


def people(source, within=PLACE):
    return read_population(population_files(source), within, CRS)["people"].sum()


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
