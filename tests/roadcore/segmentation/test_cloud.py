import numpy as np
import pytest
import shapely
from scipy.ndimage import gaussian_filter

import flows
from roadcore import InputError
from roadcore.segmentation.cloud import cloud_mask
from roadcore.synthetic_town import generate_town, photograph, write_map
from roadcore.training.datasets import read_picture
from tests.helpers import ORIGIN, write_tif

TOWN = generate_town(blocks=3)
GROUND = photograph(TOWN)[::2, ::2]
ROWS, COLS = np.indices(GROUND.shape[:2])
MIDDLE, RADIUS_M = len(GROUND) / 2, 130
FROM_MIDDLE = np.hypot(ROWS - MIDDLE, COLS - MIDDLE)
EVERYWHERE = np.ones(GROUND.shape[:2], bool)


def under(alpha, colour=(238, 240, 243), ground=GROUND):
    billows = 7 * np.sin(ROWS / 23) * np.cos(COLS / 31) + np.random.default_rng(0).normal(0, 1.5, ROWS.shape)
    alpha = np.asarray(alpha, float)[..., None]
    return (ground * (1 - alpha) + alpha * (np.array(colour) + billows[..., None])).clip(0, 255).astype(np.uint8)


def soft_disc(fade_m=20):
    return np.clip((RADIUS_M - FROM_MIDDLE) / fade_m + 0.5, 0, 1)


@pytest.mark.parametrize(("fade_m", "grey"), [(12, 245), (25, 210), (60, 245)])
def test_thick_cloud_is_found_and_the_ground_beside_it_is_not(fade_m, grey):
    found = cloud_mask(under(soft_disc(fade_m), (grey,) * 3), EVERYWHERE)
    assert found[RADIUS_M - fade_m / 2 > FROM_MIDDLE].all()
    assert not found[RADIUS_M + fade_m / 2 + 8 < FROM_MIDDLE].any()  # the rim is taken in, to the next cell


@pytest.mark.parametrize("tuft_m", [4, 6, 15])
def test_a_soft_mottled_cloud_is_found(tuft_m):
    tufts = gaussian_filter(np.random.default_rng(0).standard_normal(ROWS.shape), tuft_m)
    opacity = np.clip(soft_disc(60) * (0.8 + 0.13 * tufts / tufts.std()), 0, 1)
    assert cloud_mask(under(opacity, (222, 225, 230)), EVERYWHERE)[opacity > 0.7].mean() > 0.95


@pytest.mark.parametrize(
    "picture",
    [
        under((abs(ROWS - MIDDLE) < 70) & (abs(COLS - MIDDLE) < 120)),
        under(~TOWN.mask(1)),
        under(soft_disc(), (235, 214, 180)),
        under(soft_disc(), ground=under(EVERYWHERE) - 25 * (COLS[..., None] % 9 < 3)) - 25 * (ROWS[..., None] % 9 < 3),
    ],
    ids=["a white roof", "snow with cleared roads", "sand", "jointed concrete"],
)
def test_other_white_ground_is_seen_ground(picture):
    assert not cloud_mask(picture.astype(np.uint8), EVERYWHERE).any()


def test_no_clear_evaluation_picture_is_taken_for_cloud(data):
    for file in [*data.glob("eval/dubai*/images/*"), *data.glob("scenes/nairobi/*.tif")]:
        picture = read_picture(file, pixel_size_m=1, resample_m=1)
        assert cloud_mask(picture.rgb, picture.valid).sum() < 0.01 * picture.valid.sum(), file


@pytest.mark.parametrize(("name", "hidden"), [("0_20_67_10500500E6DD3C00", 0.65), ("1_10_87_10300100C46F5900", 0.42)])
def test_real_cloud_that_was_not_trained_on_is_found(data, name, hidden):
    picture = read_picture(data / f"cloud/{name}.jpg", pixel_size_m=0.46, resample_m=1)
    assert cloud_mask(picture.rgb, picture.valid).mean() == pytest.approx(hidden, abs=0.1)


def test_a_town_half_under_real_cloud_is_half_covered_and_poor(data, tmp_path):
    case = data.parent / "cases/real-cloud"
    cloudy, clear = (flows.run(imagery=case / f"{sky}.tif", out=tmp_path / sky) for sky in ("cloudy", "clear"))
    assert cloudy.manifest["totals"]["coverage"] == pytest.approx(0.46, abs=0.07)
    assert (cloudy.manifest["totals"]["trust"], clear.manifest["totals"]["coverage"]) == ("poor", pytest.approx(1))


def test_a_cloud_is_the_same_whatever_tiles_it_is_judged_in(tmp_path):
    imagery = write_tif(tmp_path / "a.tif", under(soft_disc()).transpose(2, 0, 1))
    whole, tiled = (flows.run(imagery=imagery, out=tmp_path / str(px), compute={"tile_px": px}) for px in (1024, 144))
    assert tiled.manifest["totals"]["coverage"] == pytest.approx(whole.manifest["totals"]["coverage"], abs=0.01)


@pytest.fixture
def osm(tmp_path):
    return write_map(tmp_path / "map.osm", TOWN.lines, [{"highway": "residential"}] * len(TOWN.lines))


def test_under_cloud_nothing_is_covered_proposed_or_measured(osm, tmp_path):
    imagery = write_tif(tmp_path / "a.tif", under(soft_disc()).transpose(2, 0, 1))
    options = {"adaptation": {"enabled": False}, "compute": {"tile_px": 256}}
    run = flows.run(imagery=imagery, osm=osm, out=tmp_path / "out", **options)
    cloud = shapely.Point(ORIGIN + MIDDLE).buffer(RADIUS_M - 5)
    assert run.manifest["totals"]["coverage"] == pytest.approx(1 - np.pi * RADIUS_M**2 / TOWN.side_m**2, abs=0.02)
    assert not run.layer("changes").intersects(cloud).any()
    hidden = run.layer("streets")[run.layer("streets").within(cloud)]
    assert len(hidden)
    assert set(hidden["width_source"]) <= {"class", "neighbours"}
    assert run.manifest["totals"]["trust"] == "check"
    assert any("Cloud hides" in warning for warning in run.manifest["warnings"])


def test_nothing_but_cloud_is_refused(osm, tmp_path):
    imagery = write_tif(tmp_path / "a.tif", under(EVERYWHERE).transpose(2, 0, 1))
    with pytest.raises(InputError, match="nothing but cloud"):
        flows.run(imagery=imagery, osm=osm, out=tmp_path / "out")
