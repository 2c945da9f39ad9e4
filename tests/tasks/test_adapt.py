"""When an adapted model is reused. Training is replaced by a blunt change to the weights; judging is real."""

import numpy as np
import pytest
import shapely

from flows.job import load_job
from flows.launch import serverless_runner
from flows.pipeline import fetch_sources
from roadcore.segmentation.network import load_network
from roadcore.segmentation.weights import SHIPPED_MODEL, save_weights
from roadcore.synthetic_town import generate_town, write_map
from roadcore.training import adaptation
from roadcore.training.fine_tuning import AdaptationResult
from tasks.adapt import choose_model

TOWN = generate_town(blocks=4)


@pytest.fixture
def trainings(monkeypatch):
    """Make training give back the shipped network, and list each time that it is asked for."""
    asked = []

    plots = adaptation._plots
    monkeypatch.setattr(adaptation, "_plots", lambda *given: asked.append(given) or plots(*given))
    monkeypatch.setattr(adaptation, "fit", lambda *_: (load_network(SHIPPED_MODEL), 1))
    return asked


@pytest.fixture
def choose(town_config, tmp_path):
    """Choose the model for the town, with its whole map moved by some metres, and with a given class of street."""

    def choose(shift_m=0, highway="residential", **options):
        lines = shapely.transform(TOWN.lines, lambda xy: xy + np.array([shift_m, shift_m]))
        osm = write_map(tmp_path / "map.osm", lines, [{"highway": highway}] * len(lines))
        job = load_job(town_config, {"out": tmp_path, "osm": osm, "adaptation.enabled": True} | options)
        with serverless_runner(job.compute):
            fetched = fetch_sources(job)
            return choose_model.submit(
                fetched.imagery, fetched.osm, job.segmentation, job.adaptation, job.changes, job.indicators
            ).result()

    return choose


@pytest.fixture
def poor_start(tmp_path):
    """Options that start from a model which finds no road, so that the shipped one beats it."""
    net = load_network(SHIPPED_MODEL)
    save_weights(tmp_path / "poor.safetensors", net.state_dict() | {"head.bias": net.head.bias - 99}, "roadnet")
    return {"segmentation.model": tmp_path / "poor.safetensors"}


def test_a_winning_model_is_reused_on_a_newer_map_until_told_to_adapt_again(choose, trainings, poor_start):
    first = choose(**poor_start)
    assert (first.adaptation["kept"], first.adaptation["quality_after"] > 0.8) == (True, True)
    assert choose(highway="tertiary", **poor_start).sha256 == first.sha256
    assert len(trainings) == 1
    again = choose(**poor_start, **{"adaptation.again": True})
    assert (len(trainings), choose(**poor_start).sha256, len(trainings)) == (2, again.sha256, 2)


def test_a_model_is_not_reused_on_other_ground_of_the_same_image(choose, trainings, poor_start):
    choose(**poor_start)
    choose(bbox=(3.0, 1.80, 3.003, 1.82), **poor_start)
    assert len(trainings) == 2


def test_a_model_that_no_longer_wins_against_the_map_is_dropped(choose, trainings, poor_start):
    assert choose(**poor_start).adaptation["kept"]
    moved = choose(shift_m=50, **poor_start, **{"changes.align": False})
    assert (len(trainings), moved.adaptation["kept"]) == (2, False)


def test_a_map_that_lies_off_the_imagery_teaches_nothing_and_its_correction_is_tried(choose, trainings):
    off = choose(shift_m=50)
    assert not off.adaptation["kept"]
    assert "line up" in off.entry.notes[-1].text
    assert choose().adaptation["quality_before"] > 0.8
    assert not choose(highway="tertiary").adaptation["kept"]
    assert len(trainings) == 2  # a model that lost is not trained again for every small edit


@pytest.mark.parametrize(("after", "stands"), [(0.7, True), (0.603, False), (0.5, False)])
def test_a_kept_model_must_go_on_winning(after, stands):
    assert AdaptationResult(kept=True, quality_before=0.6).stands_after(0.6, after) == stands
