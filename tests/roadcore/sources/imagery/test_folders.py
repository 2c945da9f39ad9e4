"""Folders of imagery, with several dates and with side files."""

import re

import cv2
import numpy as np
import pytest
import rasterio
from affine import Affine

import flows
from roadcore.settings import Settings
from roadcore.sources.imagery.scene import open_scene
from tests.helpers import grid_of, write_tif
from tests.roadcore.sources.notes import listening

SIDE = 400
GROUND = np.random.default_rng(0).integers(40, 120, (3, SIDE, SIDE), dtype=np.uint8)


def image(path, bands=GROUND, *, taken=None, east_m=0, pixel_m=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_tif(
        path, bands, transform=Affine.translation(east_m, 0) @ grid_of(SIDE, SIDE).transform() @ Affine.scale(pixel_m)
    )
    if taken:
        with rasterio.open(path, "r+") as file:
            file.update_tags(ACQUISITIONDATETIME=taken)


def stack(folder, **rasters):
    found = open_scene(folder, Settings(rasters=rasters)).rasters
    return [(raster.path.removeprefix(str(folder))[1:].replace("\\", "/"), raster.date) for raster in found]


@pytest.mark.parametrize(
    ("old", "new", "dates"),
    [
        ("city_2022.tif", "city_2025.tif", ["2025", "2022"]),
        ("a_20250103.tif", "b_2025-06-03.tif", ["2025-06-03", "2025-01-03"]),
        ("2019/ortho.tif", "2024/ortho.tif", ["2024", "2019"]),
        ("a.tif", "b_2024-05.tif", ["2024-05", None]),
    ],
)
def test_the_newest_by_its_name_lies_on_top(tmp_path, old, new, dates):
    image(tmp_path / old)
    image(tmp_path / new)
    assert stack(tmp_path) == list(zip([new, old], dates, strict=True))
    assert stack(tmp_path, date="2020") == [(new, "2020"), (old, "2020")]


def test_metadata_outranks_a_name_and_then_the_finest_is_on_top(tmp_path):
    image(tmp_path / "a_2025.tif", taken="2019-05-01 10:00:00")
    image(tmp_path / "b.tif", taken="2021-05-01")
    image(tmp_path / "c.tif", taken="2021-05-01", pixel_m=0.5)
    assert [name for name, _ in stack(tmp_path)] == ["c.tif", "b.tif", "a_2025.tif"]


def test_the_kilometres_of_a_tile_are_no_year(tmp_path):
    for column in range(2):
        image(tmp_path / f"dop_{2010 + column}_5400.tif", east_m=SIDE * column)
    assert [date for _, date in stack(tmp_path)] == [None, None]


def test_side_files_are_passed_over_and_named(tmp_path):
    image(tmp_path / "odm_orthophoto/auf_dem_berg.tif")
    image(tmp_path / "odm_dem/dsm.tif", GROUND[0].astype(np.float32))
    image(tmp_path / "alturas.tif", GROUND[0].astype(np.int16))
    image(tmp_path / "a_hillshade.tif")
    image(tmp_path / "index.tif", pixel_m=20)
    cv2.imwrite(str(tmp_path / "DJI_0001.jpg"), GROUND.T.copy())
    with listening() as said:
        assert stack(tmp_path) == [("odm_orthophoto/auf_dem_berg.tif", None)]
    assert all(name in said.understood for name in ("dsm.tif", "alturas.tif", "a_hillshade.tif"))
    assert all(name in said.warnings for name in ("DJI_0001.jpg", "index.tif"))


def clouded(column):
    rows, columns = np.indices((SIDE, SIDE))
    veil = np.clip((110 - np.hypot(rows - 200, columns - column)) / 20, 0, 1)
    return (GROUND * (1 - veil) + 240 * veil).astype(np.uint8)


def test_cloud_is_filled_from_beneath_and_only_the_files_that_show_date_the_run(tmp_path):
    folder = tmp_path / "imagery"
    image(folder / "a_2015.tif")
    image(folder / "a_2023.tif")
    image(folder / "a_2025.tif", clouded(200))
    run = flows.run(imagery=folder, out=tmp_path / "out")
    said = " ".join(note["text"] for note in run.manifest["understood"])
    assert (run.manifest["imagery_dates"], run.manifest["totals"]["coverage"]) == (["2023", "2025"], pytest.approx(1))
    assert (bool(re.search(r"a_2025.tif \(2025\) (7\d|8[0-2])", said)), "1 image, a_2015.tif" in said) == (True, True)
    with rasterio.open(run.path / "overview.tif") as overview:
        assert overview.read()[:, 150:250, 150:250].mean() < 120

    (folder / "a_2015.tif").unlink()
    image(folder / "a_2023.tif", clouded(260))
    again = flows.run(imagery=folder, out=tmp_path / "out", **{"publishing.drift": 0})
    assert 0.8 < again.manifest["totals"]["coverage"] < 0.92
    assert any("Cloud hides" in warning for warning in again.manifest["warnings"])
