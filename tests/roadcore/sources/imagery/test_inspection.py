"""Any set of bands, the validity of every kind of raster, and limits judged from headers."""

import numpy as np
import pytest
import rasterio

from roadcore import InputError, Settings
from roadcore.geo import WGS84, project
from roadcore.settings import Rasters
from roadcore.sources.imagery import inspection
from roadcore.sources.imagery.scene import open_scene
from tests.helpers import CRS, box, grid_of, write_tif
from tests.roadcore.sources.notes import listening

NOISE = np.random.default_rng(0).integers(40, 200, (6, 64, 64), np.uint8)
RIGHT = np.broadcast_to(np.arange(64) >= 20, (64, 64))


def pixels_of(file, bands=None, **options):
    scene = open_scene(file, Settings(rasters=Rasters(bands=bands)), **options)
    return scene.read(scene.grid.whole)


def described(path, names):
    bands = np.stack([RIGHT * np.uint8(255) if name == "alpha" else NOISE[band] for band, name in enumerate(names)])
    with rasterio.open(write_tif(path, bands, photometric="minisblack"), "r+") as file:
        file.descriptions = [None if name == "alpha" else name for name in names]
        file.colorinterp = [rasterio.enums.ColorInterp["alpha" if name == "alpha" else "gray"] for name in names]
    return path


@pytest.mark.parametrize(
    ("names", "rgb", "nir", "warning"),
    [
        (["Red", "Green", "NIR", "RedEdge", "alpha"], [0, 1, 1], 2, "no blue band"),
        (["NIR", "Red", "Green"], [1, 2, 2], 0, "no blue band"),
        (["Band 1: blue (480 nm)", "Green band", "red", "Red edge"], [2, 1, 0], None, ""),
        (["alpha", None, None, None], [1, 2, 3], None, ""),
        (["Pan", "NIR"], [0, 0, 0], 1, ""),
        (["NIR"], [0, 0, 0], None, "no visible band"),
    ],
)
def test_any_set_of_bands_is_read(tmp_path, names, rgb, nir, warning):
    with listening() as said:
        pixels = pixels_of(described(tmp_path / "a.tif", names))
    assert np.array_equal(pixels.valid, RIGHT | ("alpha" not in names))
    assert np.array_equal(pixels.rgb[RIGHT].T, NOISE[rgb][:, RIGHT])
    assert pixels.nir is None if nir is None else np.array_equal(pixels.nir[RIGHT], NOISE[nir][RIGHT])
    assert warning in said.warnings if warning else not said.warnings


@pytest.mark.parametrize(
    ("names", "given"), [(["thermal", "swir"], None), ([None] * 3, "red,green"), ([None] * 3, "red,red,blue")]
)
def test_bands_that_show_no_picture_are_refused_with_advice(tmp_path, names, given):
    with pytest.raises(InputError, match="Name each band in order with --bands"):
        pixels_of(described(tmp_path / "a.tif", names), given)


@pytest.mark.parametrize(
    "left", [(0, 0, 0, 255), (255, 255, 255, 255), (90, 90, 90, 0)], ids=["black", "white", "clear"]
)
def test_a_palette_image_has_a_collar_or_a_transparent_colour_as_any_other(tmp_path, left):
    path = tmp_path / "a.png"
    profile = {"height": 64, "width": 64, "count": 1, "dtype": "uint8", "transform": grid_of(64, 64).transform()}
    with rasterio.open(path, "w", crs=CRS, **profile) as file:
        file.write(np.where(RIGHT, NOISE[0], 7), 1)
        file.write_colormap(1, {index: (index, 99, 99, 255) for index in range(256)} | {7: left, 8: left})
    valid = pixels_of(path).valid
    assert (valid[:, :20].any(), valid[:, 22:].all()) == (False, True)


@pytest.mark.parametrize("fill", [np.float32(-9999), np.float32(3.4e38), np.uint16(65535)])
def test_an_undeclared_fill_is_no_data_and_does_not_dim_the_rest(tmp_path, fill):
    pixels = pixels_of(write_tif(tmp_path / "a.tif", np.where(RIGHT, NOISE[:3].astype(fill.dtype), fill)))
    assert (pixels.valid[:, :20].any(), pixels.valid[:, 22:].all()) == (False, True)
    assert pixels.rgb[pixels.valid].std() > 50


@pytest.mark.parametrize("marks_ground", [True, False])
def test_a_masks_alpha_is_no_data_unless_only_the_roads_are_opaque(tmp_path, marks_ground):
    roads = np.zeros((64, 64), np.uint8)
    roads[30:36, 20:] = 255
    alpha = RIGHT * np.uint8(255) if marks_ground else roads
    pixels = pixels_of(write_tif(tmp_path / "a.tif", [roads, alpha], colours=["gray", "alpha"]), is_mask=True)
    assert np.array_equal(pixels.valid, RIGHT | (not marks_ground))
    assert np.array_equal(pixels.rgb[..., 0], roads)


def sparse(path, pixel_m):
    profile = {"height": 100_000, "width": 100_000, "count": 1, "dtype": "uint8", "tiled": True, "sparse_ok": True}
    transform = grid_of(100_000, 100_000, pixel_m).transform()
    with rasterio.open(path, "w", crs=CRS, transform=transform, blockxsize=1024, blockysize=1024, **profile):
        return path


@pytest.mark.parametrize(
    ("pixel_m", "is_mask", "limit"), [(1, False, "area_km2"), (1, True, "area_km2"), (0.1, True, "mask_megapixels")]
)
def test_too_much_is_refused_before_any_pixel_is_read(tmp_path, monkeypatch, pixel_m, is_mask, limit):
    monkeypatch.delattr(inspection, "read_bands")
    with pytest.raises(InputError, match=f"limits.{limit}"):
        open_scene(sparse(tmp_path / "a.tif", pixel_m), Settings(), is_mask=is_mask)


@pytest.mark.parametrize("is_mask", [False, True])
def test_of_a_huge_image_only_the_wanted_part_is_looked_at(tmp_path, monkeypatch, is_mask):
    read_bands = inspection.read_bands

    def small_read(dataset, raster, window, *rest):
        assert max(window.width, window.height) < 400
        return read_bands(dataset, raster, window, *rest)

    monkeypatch.setattr(inspection, "read_bands", small_read)
    within = project(box(5000, 5000, 5300, 5300), CRS, WGS84)
    assert open_scene(sparse(tmp_path / "a.tif", 1), Settings(), within, is_mask=is_mask).grid.width == 300
