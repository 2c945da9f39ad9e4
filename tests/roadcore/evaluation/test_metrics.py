import geopandas as gpd
import numpy as np
import pytest
import rasterio

import flows
from roadcore import evaluate
from roadcore.evaluation.diff import compare_runs
from roadcore.evaluation.scores import clip_lines
from roadcore.synthetic_town import generate_town, write_raster
from tests.helpers import box, drawn, frame, line, write_tif


def test_a_mask_is_scored_against_a_mask_with_a_picture(tmp_path):
    main, side = line((0, 150), (300, 150)), line((150, 150), (150, 0))
    result, truth = (
        write_tif(tmp_path / f"{i}.tif", drawn(lines).astype(np.uint8))
        for i, lines in enumerate(([main], [main, side]))
    )
    scores = evaluate(result, truth, picture=tmp_path / "scores.png")
    assert [scores[name] for name in ("correctness", "iou", "length_error", "intersection_error")] == pytest.approx(
        [1, drawn([main]).sum() / drawn([main, side]).sum(), -0.33, -1], abs=0.02
    )
    assert (tmp_path / "scores.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_is_scored_against_lines_and_against_a_surface(town_run, tmp_path):
    town = generate_town(blocks=4)
    frame(town.lines).to_file(tmp_path / "truth.gpkg")
    assert evaluate(town_run.path, tmp_path / "truth.gpkg")["quality"] > 0.95
    surface = write_raster(tmp_path / "surface.tif", town.mask(1).astype(np.uint8), town.grid(1))
    assert evaluate(town_run.path, surface, label="surface")["iou"] > 0.8


def test_diff_finds_streets_gained_lost_and_widened(tmp_path):
    main, other, side = line((0, 200), (300, 200)), line((0, 60), (300, 60)), line((80, 200), (80, 300))
    masks = drawn([main, other, side]), drawn([main, line((220, 200), (220, 60))]) | drawn([other], 14)
    runs = [
        flows.vectorize(write_tif(tmp_path / f"{i}.tif", mask.astype(np.uint8)), out=tmp_path / str(i))
        for i, mask in enumerate(masks)
    ]
    difference = compare_runs(*runs)
    assert [difference.summary[f"{kind}_km"] for kind in ("gained", "lost", "widened", "narrowed")] == pytest.approx(
        [0.13, 0.09, 0.3, 0], abs=0.012
    )
    assert difference.summary["intersections_change"] == 1
    difference.write(tmp_path / "diff")
    assert set(gpd.read_file(tmp_path / "diff/diff.gpkg")["change"]) == {"gained", "lost", "widened"}


def test_noise_is_not_change(data, tmp_path):
    with rasterio.open(data / "eval/massachusetts/images/10978735_15.tif") as file:
        bands, transform, crs = file.read()[:, :800, :800], file.transform, file.crs
    before = write_tif(tmp_path / "a.tif", bands, transform=transform, crs=crs)
    after = write_tif(
        tmp_path / "b.tif", bands[:, 1:, 1:], transform=transform, crs=crs, compress="jpeg", jpeg_quality=80
    )
    assert (
        compare_runs(*(flows.run(imagery=image, out=tmp_path / image.stem) for image in (before, after))).summary[
            "changed_pct"
        ]
        < 1
    )


def test_a_survey_of_one_corner_is_scored_only_there(town_run, tmp_path):
    town, corner = generate_town(blocks=4), box(0, 0, 300, 300)
    frame(clip_lines(town.lines, corner)).to_file(tmp_path / "survey.gpkg")
    assert abs(evaluate(town_run.path, tmp_path / "survey.gpkg")["length_error"]) < 0.1
    frame([corner]).to_file(tmp_path / "corner.gpkg")
    within = evaluate(town_run.path, tmp_path / "survey.gpkg", areas=tmp_path / "corner.gpkg")
    assert (abs(within["length_error"]) < 0.03, within["quality"] > 0.95) == (True, True)
