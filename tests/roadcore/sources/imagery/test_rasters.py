from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.vrt import WarpedVRT

import flows
from roadcore import InputError, Settings
from roadcore.geo import Window
from roadcore.settings import Rasters
from roadcore.sources.imagery.scene import open_scene
from roadcore.synthetic_town import generate_town, photograph
from tests.helpers import CRS, box, frame, grid_of, write_tif

RGB = cv2.resize(photograph(generate_town(1, blocks=2)), (320, 320), interpolation=cv2.INTER_AREA).transpose(2, 0, 1)


def read(source, **rasters):
    scene = open_scene(source, Settings(rasters=Rasters(**rasters)))
    return scene.read(grid_of(320, 320).whole, grid_of(320, 320) if scene.is_placed else scene.grid)


def likeness(pixels):
    """How well greenness and brightness agree with the original's: swapped bands or a shift would spoil one."""
    found, true = pixels.rgb[pixels.valid].astype(float), RGB.transpose(1, 2, 0)[pixels.valid].astype(float)
    return min(np.corrcoef(found @ weights, true @ weights)[0, 1] for weights in ([1, 1, 1], [1, 0, -1]))


def test_eight_bits_on_the_grid_are_read_exactly(tmp_path):
    assert np.array_equal(read(write_tif(tmp_path / "a.tif", RGB)).rgb, RGB.transpose(1, 2, 0))


@pytest.mark.parametrize(
    ("bands", "options", "given"),
    [
        (RGB * np.uint16(9) + 200, {}, None),
        (RGB / np.float32(600), {}, None),
        (RGB[::-1], {"colours": ["blue", "green", "red"], "photometric": "minisblack"}, None),
        (RGB[::-1], {}, "bgr"),
        (RGB[[2, 1, 0, 1]] * np.uint16(8), {}, None),
        (RGB[[1, 0, 1, 2]], {"photometric": "minisblack"}, "nir, Red, green, blue"),
    ],
    ids=["16-bit", "float", "marked BGR", "unmarked BGR", "satellite BGRN", "named"],
)
def test_other_types_and_band_orders(tmp_path, bands, options, given):
    assert likeness(read(write_tif(tmp_path / "a.tif", bands, **options), bands=given)) > 0.7


def test_panchromatic_is_grey(tmp_path):
    pixels = read(write_tif(tmp_path / "a.tif", RGB[1] * np.uint16(7)))
    assert np.ptp(pixels.rgb, axis=2).max() == 0
    assert np.corrcoef(pixels.rgb[..., 0].ravel(), RGB[1].ravel())[0, 1] > 0.97


def test_the_transparent_part_of_five_bands_is_no_data(tmp_path):
    alpha = np.full((1, 320, 320), 255, np.uint8)
    alpha[:, :, :80] = 0
    colours = ["red", "green", "blue", "undefined", "alpha"]
    pixels = read(write_tif(tmp_path / "a.tif", np.concatenate([RGB, RGB[:1], alpha]), colours=colours))
    assert np.array_equal(pixels.valid, alpha[0] > 0)
    assert pixels.nir is not None


def test_infrared_marked_as_alpha_hides_nothing(tmp_path):
    pixels = read(write_tif(tmp_path / "a.tif", RGB[[0, 1, 2, 1]], colours=["red", "green", "blue", "alpha"]))
    assert pixels.valid.all()
    assert np.array_equal(pixels.nir, np.maximum(RGB[1], 1))


@pytest.mark.parametrize(("value", "declared"), [(0, False), (255, False), (0, True)])
def test_a_collar_is_not_covered_and_has_no_road_along_it(tmp_path, value, declared):
    field = np.random.default_rng(0).normal((90, 110, 70), 4, (320, 320, 3)).astype(np.uint8).transpose(2, 0, 1)
    bands = np.pad(field[:, 40:-40, 40:-40], ((0, 0), (40, 40), (40, 40)), constant_values=value)
    frame([box(0, 0, 320, 320)]).to_file(tmp_path / "area.gpkg")
    image = write_tif(tmp_path / "a.tif", bands, nodata=value if declared else None)
    run = flows.run(imagery=image, areas=tmp_path / "area.gpkg", out=tmp_path / "out")
    assert run.table()["coverage"][0] == pytest.approx(0.75**2, abs=0.015)
    assert run.layer("detected").empty


def test_a_white_roof_inside_the_image_is_not_a_collar(tmp_path):
    bands = RGB.copy()
    bands[:, :, :30] = bands[:, 150:200, 150:200] = 255
    valid = read(write_tif(tmp_path / "a.tif", bands)).valid
    assert (valid[175, 175], valid[175, 10]) == (True, False)


def warped(source, target, crs, **options):
    with rasterio.open(source) as file, WarpedVRT(file, crs=crs, add_alpha=True, resampling=2, **options) as view:
        rasterio.shutil.copy(view, target, driver={".tif": "GTiff", ".mbtiles": "MBTiles"}[target.suffix])
    return target


@pytest.mark.parametrize("kind", ["feet", "rotated", "mbtiles", "vrt", "world file", "mixed folder"])
def test_any_georeference_lands_in_the_same_place(tmp_path, kind):
    source, options = write_tif(tmp_path / "a.tif", RGB), {}
    if kind == "feet":
        source = warped(source, tmp_path / "b.tif", "+proj=utm +zone=31 +datum=WGS84 +units=us-ft")
    elif kind == "rotated":
        turned = (
            grid_of(320, 320).transform()
            @ rasterio.Affine.rotation(30, (160, 160))
            @ rasterio.Affine.translation(-70, -70)
        )
        source = warped(source, tmp_path / "b.tif", CRS, transform=turned, width=460, height=460)
    elif kind == "mbtiles":
        source = warped(source, tmp_path / "b.mbtiles", "EPSG:3857")
    elif kind == "vrt":
        rasterio.shutil.copy(source, source := tmp_path / "b.vrt", driver="VRT")
    elif kind == "world file":
        cv2.imwrite(str(source := tmp_path / "b.png"), RGB.transpose(1, 2, 0)[..., ::-1])
        (tmp_path / "b.pgw").write_text("1\n0\n0\n-1\n500000.5\n200319.5\n")
        with pytest.raises(InputError, match="--crs"):
            read(source)
        options = {"crs": CRS}
    else:
        (source := tmp_path / "tiles").mkdir()
        write_tif(source / "north.TIF", RGB[:, :170], transform=grid_of(320, 320).transform())
        warped(write_tif(tmp_path / "b.tif", RGB[:, 160:]), source / "south.tif", "EPSG:4326")
    pixels = read(source, **options)
    assert pixels.valid.mean() > 0.98
    assert likeness(pixels) > 0.93


def test_eight_threads_read_the_same_as_one(tmp_path):
    scene = open_scene(write_tif(tmp_path / "a.tif", RGB, tiled=True, compress="deflate"), Settings())
    windows = [Window(row, col, 90, 90) for row in range(0, 300, 37) for col in range(0, 300, 41)]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(scene.read, windows))
    assert all(
        np.array_equal(pixels.rgb, scene.read(window).rgb) for pixels, window in zip(together, windows, strict=True)
    )


@pytest.mark.parametrize("damage", ["header", "middle", "cut short"])
def test_a_corrupt_image_is_named_and_nothing_is_published(tmp_path, damage):
    (tmp_path / "in").mkdir()
    write_tif(tmp_path / "in/good.tif", RGB)
    bad = write_tif(
        tmp_path / "in/bad.tif",
        RGB,
        transform=grid_of(640, 320).transform(),
        tiled=True,
        compress="deflate",
        blockxsize=64,
        blockysize=64,
    )
    raw = bad.read_bytes()
    half = len(raw) // 2
    bad.write_bytes(
        {
            "header": b"junk" + raw[4:],
            "middle": raw[:half] + b"\xff" * 3000 + raw[half + 3000 :],
            "cut short": raw[:half],
        }[damage]
    )
    with pytest.raises(InputError, match=r"bad\.tif is damaged"):
        flows.run(imagery=tmp_path / "in", out=tmp_path / "out")
    assert not (tmp_path / "out/latest").exists()


def test_no_data_lowers_coverage_and_only_no_data_is_refused(tmp_path):
    (tmp_path / "in").mkdir()
    write_tif(tmp_path / "in/a.tif", RGB * 0, transform=grid_of(640, 320).transform(), nodata=0)
    with pytest.raises(InputError, match="is empty"):
        flows.run(imagery=tmp_path / "in", out=tmp_path / "out")
    write_tif(tmp_path / "in/b.tif", RGB)
    frame([box(0, 0, 320, 640)]).to_file(tmp_path / "area.gpkg")
    options = {"areas": tmp_path / "area.gpkg", "compute": {"tile_px": 320}}
    assert flows.run(imagery=tmp_path / "in", out=tmp_path / "out", **options).table()["coverage"][0] == 0.5


def test_too_much_ground_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"limits\.area_km2"):
        flows.run(imagery=write_tif(tmp_path / "a.tif", RGB), out=tmp_path / "out", limits={"area_km2": 0.01})


@pytest.mark.parametrize(
    "name",
    [
        "RGBA.uint16.tif",
        "autzen.jpg",
        "cog_alpha.tif",
        "cog_rgb_mask.tif",
        "cogeo.tif",
        "image_webp.tif",
        "ms1.tif",
        "sample_geotiff.tif",
    ],
)
@pytest.mark.slow
def test_ordinary_files_run(data, tmp_path, name):
    run = flows.run(imagery=data / "formats/rasters" / name, out=tmp_path)
    assert run.status["state"] == "published"
    assert run.table()["area_km2"][0] > 0


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("L7_ETMs.tif", "too coarse"),
        ("T29UNU_20221005T115411_PVI.jp2", "too coarse"),
        ("geomatrix.tif", "too coarse"),
        ("m_4112001_sw_10_060_20220716.tif", "too coarse"),
        ("no_geo.jpg", "no georeference"),
        ("all-nodata.tif", "too coarse"),
    ],
)
def test_unusable_files_get_their_cause(data, tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        flows.run(imagery=data / "formats/rasters" / name, out=tmp_path)
