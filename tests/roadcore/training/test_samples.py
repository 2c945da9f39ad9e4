import numpy as np
import pytest
import shapely

from flows.job import load_job
from flows.launch import make_samples
from roadcore import Settings
from roadcore.sources.imagery.scene import open_scene
from roadcore.sources.maps.ways import TAG_COLUMNS
from roadcore.synthetic_town import generate_town, unmapped
from roadcore.training.samples import MapLabels
from tests.helpers import drawn, frame, grid_of, line

TOWN = generate_town(blocks=4)


@pytest.fixture(scope="module")
def samples(town_config, tmp_path_factory):
    job = load_job(town_config, {"out": tmp_path_factory.mktemp("samples")})
    assert make_samples(job, 512, "kerbs") >= 4
    return job.out


def test_samples_lie_on_the_true_surface_and_unmapped_roads_are_ignored(samples):
    grid = TOWN.grid(0.5)
    label, ignore = (
        open_scene(samples / name, Settings(), is_mask=True).read(grid.whole, grid).rgb[..., 0] > 0
        for name in ("labels", "ignore")
    )
    true = TOWN.mask(0.5)
    assert (label & true & ~ignore).sum() / ((label | true) & ~ignore).sum() > 0.8
    middles = shapely.get_coordinates(shapely.line_interpolate_point(TOWN.lines, 0.5, normalized=True))
    cols, rows = grid.to_pixel(middles).round().astype(int).T
    assert np.array_equal(ignore[rows, cols], unmapped(TOWN))


def test_alignment_by_texture_keeps_junctions_joined(town_config, tmp_path):
    import geopandas as gpd

    from roadcore.graph.matching import share_near
    from roadcore.graph.network import Graph

    make_samples(load_job(town_config, {"out": tmp_path, "changes.align": False}), 512, "texture")
    lines = gpd.read_file(tmp_path / "aligned.gpkg").geometry.to_numpy()
    assert np.average(share_near(lines, TOWN.lines, 1.2), weights=shapely.length(lines)) > 0.7
    assert len(Graph.of(lines).components()) == 1


def test_an_unmapped_road_is_never_taught_as_background():
    mapped, missing, rail = line((0, 50), (300, 50)), line((0, 150), (300, 150)), line((0, 250), (300, 250))
    labels = MapLabels.of(
        frame([mapped, rail], **dict.fromkeys(TAG_COLUMNS) | {"highway": ["residential", None]}), Settings().indicators
    )
    grid = grid_of(300, 300)
    *_, doubtful = labels.draw(grid, grid.whole, drawn([mapped, missing, rail]) * 0.9)
    assert doubtful[[250, 150, 50, 100], 150].tolist() == [False, True, False, False]
