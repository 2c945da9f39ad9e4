"""The cloud masks that providers deliver, in their documented layouts."""

import numpy as np
import pytest
import shapely
from affine import Affine

import flows
from roadcore.geo import Grid
from roadcore.notes import collecting
from roadcore.settings import Settings
from roadcore.sources.imagery.resolve import resolve_imagery
from tasks.engine.cache import Cache
from tests.helpers import CRS, box, frame, grid_of, write_tif
from tests.roadcore.sources.test_first_contact import ground, serve, upload
from tests.roadcore.sources.test_services import PLACE, settings

SIDE = 600
WEST = box(0, 0, 240, SIDE)
COARSE = grid_of(SIDE, SIDE).transform() @ Affine.scale(3)
IS_WEST = np.tile(np.arange(SIDE // 3) < 80, (SIDE // 3, 1))


def coarse(path, bands):
    return write_tif(path, np.asarray(bands, np.uint8), transform=COARSE)


def maxar_raster(path):
    classes = np.where(IS_WEST, 2, 1)
    classes[:, -20:] = 3  # cloud shadow, in which the ground can be seen
    return coarse(path, classes)


def planet(path):
    bands = np.zeros((8, *IS_WEST.shape))
    bands[0], bands[3], bands[6] = ~IS_WEST, ~IS_WEST, 90  # clear, light haze, confidence
    bands[4, :100], bands[5, 100:] = IS_WEST[:100], IS_WEST[100:]
    coarse(path, bands)


def polygons(path):
    path.parent.mkdir(exist_ok=True)
    shapes = frame([WEST]) if path.suffix == ".GML" else frame([WEST]).to_crs(4326)
    shapes.to_file(path, **{"driver": "GML"} if path.suffix == ".GML" else {})


def resolved(source, folder):
    with collecting() as notes:
        scene = resolve_imagery(str(source), None, Settings(), Cache(folder / "cache"), use_cloud_masks=True)
    return scene, " ".join(note.text for note in notes)


@pytest.mark.parametrize(
    ("image", "mask", "write"),
    [
        ("1040-visual.tif", "1040-clouds.tif", maxar_raster),
        ("1040-visual.tif", "1040-clouds.gpkg", polygons),
        ("20250101_ssc1_u0001_visual_clip.tif", "20250101_ssc1_u0001_udm2_clip.tif", planet),
        ("20250101_ssc1_u0001_visual.tif", "20250101_ssc1_u0001_pansharpened_udm2.tif", planet),
        ("IMG_PHR1A_PMS_R1C1.TIF", "MASKS/CLD_PHR1A_PMS_MSK.GML", polygons),
        ("city.tif", "city_cloud_mask.tif", lambda path: coarse(path, 255 * IS_WEST)),
        ("city.tif", "city_clouds.geojson", polygons),
    ],
)
@pytest.mark.parametrize("as_folder", [False, True])
def test_the_marked_cloud_is_cut_out_of_its_image(tmp_path, image, mask, write, as_folder):
    write_tif(tmp_path / image, ground(90))
    write(tmp_path / mask)
    before = set(tmp_path.rglob("*"))
    scene, said = resolved(tmp_path if as_folder else tmp_path / image, tmp_path)
    valid = scene.read(scene.grid.whole).valid
    assert (valid[:, :239].any(), valid[:, 241:].all(), len(scene.rasters)) == (False, True, 1)
    assert scene.unfilled_cloud.area == pytest.approx(WEST.area, rel=0.01)
    assert mask.rpartition("/")[2] in said
    assert {file for file in tmp_path.rglob("*") if "cache" not in file.parts} == before


def test_a_mask_of_another_image_or_of_unknown_classes_is_not_used(tmp_path):
    for name in ("tile_1", "tile_10", "tile_2"):
        write_tif(tmp_path / f"{name}.tif", ground(90))
    coarse(tmp_path / "tile_1_cloud.tif", IS_WEST)
    maxar_raster(tmp_path / "tile_2_cloud.tif")
    assert resolved(tmp_path / "tile_10.tif", tmp_path)[0].unfilled_cloud.is_empty
    scene, said = resolved(tmp_path / "tile_2.tif", tmp_path)
    assert (scene.unfilled_cloud.is_empty, "passed over" in said, "1, 2" in said) == (True, True, True)


def test_a_run_follows_the_mask_as_it_changes_and_can_leave_it_out(tmp_path):
    imagery, mask = write_tif(tmp_path / "city.tif", ground(90)), tmp_path / "city_clouds.gpkg"

    def coverage(**options):
        run = flows.run(imagery=imagery, out=tmp_path / "out", **{"publishing.drift": 0}, **options)
        return round(run.manifest["totals"]["coverage"], 2)

    polygons(mask)
    assert coverage() == 0.6
    frame([box(0, 0, 120, SIDE)]).to_file(mask)
    assert coverage() == 0.8
    assert coverage(filters={"cloud": False}) == 1


@pytest.mark.parametrize("key", ["cloud-mask-raster", "ortho_analytic_udm2", "ortho_pansharpened_udm2"])
def test_a_catalogue_fills_the_marked_cloud_from_an_older_item(server, tmp_path, key):
    (planet if "udm2" in key else maxar_raster)(tmp_path / "clouds.tif")
    files = {
        "new": write_tif(tmp_path / "new.tif", ground(200)).read_bytes(),
        "old": write_tif(tmp_path / "old.tif", ground(60)).read_bytes(),
        "clouds": (tmp_path / "clouds.tif").read_bytes(),
    }
    items = [upload("new", "2025-01-01"), upload("old", "2020-01-01")]
    for item, name in zip(items, ("clouds", "gone"), strict=True):
        item["assets"][key] = {"href": f"../{name}.tif", "eo:bands": [{"name": "BAND_CM"}]}
    serve(server, items, files)
    with collecting() as notes:
        scene = resolve_imagery(f"stac:{server.url}", PLACE, settings(), Cache(tmp_path / "c"), use_cloud_masks=True)
    grid = Grid.over(box(160, 160, 410, 410).bounds, CRS, 1)
    red = scene.read(grid.whole, grid).rgb[..., 0]
    assert (50 < red[:, :78].min() <= red[:, :78].max() < 100, red[:, 82:].min() > 180) == (True, True)
    assert not scene.unfilled_cloud.intersects(shapely.box(*grid.bounds()))
    assert any("gone.tif is passed over" in note.text for note in notes)
