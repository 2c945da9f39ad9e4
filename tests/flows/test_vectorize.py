import cv2
import numpy as np
import pytest
import rasterio
import shapely
from rasterio.warp import Resampling, calculate_default_transform, reproject

import flows
from roadcore import InputError
from roadcore.evaluation.stage import count_intersections
from roadcore.store.layers import COLUMNS
from roadcore.synthetic_town import generate_town, write_raster
from tests.helpers import CRS, drawn, line, write_tif

PLUS = drawn([line((0, 150), (300, 150)), line((150, 0), (150, 300))], 8)


@pytest.mark.parametrize(("seed", "pixel_m", "tile_px"), [(0, 1.0, 256), (1, 0.5, 512), (2, 1.0, 1024), (3, 1.0, 144)])
@pytest.mark.slow
def test_a_generated_town_is_measured_within_two_percent(contracts, tmp_path, seed, pixel_m, tile_px):
    town = generate_town(seed, blocks=5)
    mask = write_raster(tmp_path / "mask.tif", town.mask(pixel_m).astype(np.uint8), town.grid(pixel_m))
    run = flows.vectorize(mask, out=tmp_path / "out", compute={"tile_px": tile_px})
    totals = run.manifest["totals"]
    assert totals["street_km"] * 1000 == pytest.approx(shapely.length(town.lines).sum(), rel=0.02)
    assert run.layer("surface").area.sum() == pytest.approx(town.surface().area, rel=0.02)
    assert totals["intersections"] == count_intersections(town.lines)


@pytest.mark.parametrize("kind", ["bit", "0/1", "0/255", "float", "nodata 0", "uint16"])
def test_a_plus_sign_is_four_edges_and_one_intersection(tmp_path, kind):
    values = {
        "0/255": PLUS * np.uint8(255),
        "float": PLUS * np.float32(0.9) + np.float32(0.02),
        "uint16": PLUS * np.uint16(1000),
    }
    profile = {"bit": {"nbits": 1}, "nodata 0": {"nodata": 0}}.get(kind, {})
    run = flows.vectorize(
        write_tif(tmp_path / "m.tif", values.get(kind, PLUS.astype(np.uint8)), **profile), out=tmp_path / "out"
    )
    assert (len(run.layer("streets")), len(run.layer("intersections"))) == (4, 1)
    assert run.layer("streets")["width_m"].tolist() == pytest.approx([8] * 4, abs=0.2)
    assert run.manifest["totals"]["area_km2"] == pytest.approx(0.09)


def test_no_road_gives_empty_layers_with_the_usual_columns(contracts, tmp_path):
    run = flows.vectorize(write_tif(tmp_path / "m.tif", np.zeros((100, 100), np.uint8)), out=tmp_path / "out")
    need_other_inputs = {"uncorrected", "mended", "urban_extent", "city_blocks", "corridors"}
    for name in COLUMNS.keys() - need_other_inputs:
        assert run.layer(name).empty == (name != "doubts")
        assert list(run.layer(name).columns) == [*COLUMNS[name], "geometry"]
    assert run.table()[["coverage", "street_density"]].to_numpy().tolist() == [[1, 0]]
    assert "No street was found" in run.manifest["warnings"][0]


def test_lengths_and_areas_are_the_same_in_any_crs(tmp_path):
    town = generate_town(4, blocks=3)
    mask, north = town.mask(0.5) * np.uint8(255), rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 4_650_000)
    bounds, results = rasterio.transform.array_bounds(*mask.shape, north), []
    for crs in (CRS, "EPSG:3857", "EPSG:4326"):
        transform, width, height = calculate_default_transform(CRS, crs, *mask.shape[::-1], *bounds)
        warped = np.zeros((height, width), np.uint8)
        reproject(
            mask, warped, north, src_crs=CRS, dst_transform=transform, dst_crs=crs, resampling=Resampling.bilinear
        )
        run = flows.vectorize(
            write_tif(tmp_path / f"{crs[5:]}.tif", warped, transform=transform, crs=crs), out=tmp_path / crs[5:]
        )
        results.append(
            (run.layer("streets").length.sum(), run.layer("surface").area.sum(), len(run.layer("intersections")))
        )
    assert results[1] == pytest.approx(results[0], rel=0.01)
    assert results[2] == pytest.approx(results[0], rel=0.01)


def test_a_plain_picture_needs_its_pixel_size(tmp_path):
    cv2.imwrite(str(tmp_path / "m.png"), np.dstack([~PLUS * np.uint8(255)] * 3))
    with pytest.raises(InputError, match="--pixel-size"):
        flows.vectorize(tmp_path / "m.png", out=tmp_path / "out")
    with pytest.raises(InputError, match="invert_mask"):
        flows.vectorize(tmp_path / "m.png", out=tmp_path / "out", rasters={"pixel_size_m": 0.5})
    run = flows.vectorize(tmp_path / "m.png", out=tmp_path / "out", rasters={"pixel_size_m": 0.5, "invert_mask": True})
    assert run.manifest["totals"]["street_km"] == pytest.approx(0.3, rel=0.01)


def test_a_map_of_classes_is_not_taken_for_a_mask(tmp_path):
    classes = np.where(PLUS, 2, np.arange(300) // 100 * 3).astype(np.uint8)
    with pytest.raises(InputError, match="road_values"):
        flows.vectorize(write_tif(tmp_path / "m.tif", classes), out=tmp_path / "out")
