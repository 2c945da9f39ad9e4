import numpy as np
import pytest
import shapely
import torch

import flows
import roadcore as rc
from roadcore.audit.labels import reviewed_labels
from roadcore.drawing import Drawing
from roadcore.review.current import current_changes
from roadcore.segmentation.weights import SHIPPED_MODEL, read_weights
from roadcore.settings import Settings
from roadcore.sources.imagery.scene import open_scene
from roadcore.sources.maps.read import read_map
from roadcore.synthetic_town import generate_town, unmapped
from roadcore.training import adaptation
from roadcore.training.fine_tuning import FineTuning
from roadcore.training.judging import Score, objection
from roadcore.training.windows import labelled_windows
from tests.helpers import computed, decide, frame

TOWN = generate_town(blocks=4)
MISSING, MAPPED = TOWN.lines[unmapped(TOWN)], TOWN.lines[~unmapped(TOWN)]


@pytest.fixture
def inputs(town_config):
    return town_config.parent / "imagery.tif", town_config.parent / "map.osm"


@pytest.fixture
def always_kept(monkeypatch):
    monkeypatch.setattr(adaptation, "objection", lambda *_: None)
    monkeypatch.setattr(adaptation, "_RESTRAINTS", adaptation._RESTRAINTS[:1])


def same_weights(one, other, prefix=""):
    arrays, others = (read_weights(file, "roadnet")[0] for file in (one, other))
    return all(
        np.array_equal(arrays[prefix + name], others[prefix + name])
        for name in read_weights(SHIPPED_MODEL, "roadnet")[0]
    )


@pytest.mark.slow
def test_the_same_inputs_give_the_same_model_on_any_number_of_cores(inputs, tmp_path, always_kept):
    def adapted(name, threads, **options):
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            return rc.adapt(*inputs, tmp_path / name, steps=4, **options)
        finally:
            torch.set_num_threads(before)

    first = adapted("first", 1)
    assert same_weights(first, adapted("again", 3))
    assert not same_weights(first, adapted("other", 1, seed=1))


@pytest.mark.slow
def test_a_run_keeps_its_model_and_that_can_start_the_next_town(town, town_run, always_kept, tmp_path):
    options = {"adaptation": {"enabled": True, "steps": 2}}
    run = flows.run(town / "inputs/demo.toml", **options)
    assert run.manifest["model"]["sha256"] != town_run.manifest["model"]["sha256"]
    assert not (town_run.path / "model.safetensors").exists()
    again = flows.run(town / "inputs/demo.toml", **options)
    assert not {"segment", "centerline"} & set(computed(again))
    next_town = flows.run(
        town / "inputs/demo.toml", out=tmp_path / "next", segmentation={"model": run.path / "model.safetensors"}
    )
    assert next_town.layer("detected").length.sum() == pytest.approx(run.layer("detected").length.sum())


def windows_of(inputs, **said):
    scene = open_scene(inputs[0], Settings())
    shapes = {label.replace("_", " "): own for label, own in said.items()}
    reviewed = frame(list(shapes.values()), label=list(shapes)).to_crs(scene.grid.crs)
    ways = read_map(inputs[1]).ways.to_crs(scene.grid.crs)
    return labelled_windows(scene, ways, FineTuning(reviewed=reviewed), shapely.Polygon())


def test_what_people_said_overrules_the_map(inputs):
    def pixels(**said):
        samples = windows_of(inputs, **said)
        return np.array([sum(getattr(own, name).sum() for own in samples) for name in ("centre", "suspect")])

    plain = pixels()
    for said, street_m in (
        ({"street": MISSING[0]}, MISSING[0].length),
        ({"no_street": MISSING[0]}, 0),
        ({"no_street": MAPPED[0]}, -MAPPED[0].length),
    ):
        streets, suspect = pixels(**said) - plain
        assert streets == pytest.approx(street_m, rel=0.3, abs=25)
        assert (suspect < -300) == (MAPPED[0] not in said.values())
    assert pixels(checked_plot=shapely.box(*shapely.total_bounds(TOWN.lines)).buffer(60)).tolist() == [0, 0]


def test_decisions_become_labels(town):
    run = rc.open_run(town)
    changes = current_changes(run).iloc[:3]
    for change, status in zip(changes["change_id"], ("accepted", "rejected", "unsure"), strict=True):
        decide(run, change, status)
    labels = reviewed_labels(run).to_crs(changes.crs)
    assert labels["label"].tolist() == ["street", "no street"]
    assert labels.hausdorff_distance(changes.iloc[:2]).max() < 0.1


@pytest.mark.slow
def test_what_an_auditor_finds_on_a_plot_changes_nothing_that_is_detected_there(inputs, tmp_path, always_kept):
    plot = MISSING[0].centroid.buffer(90).envelope
    truth = [part for part in shapely.intersection(TOWN.lines, plot) if part.length]

    def adapted(name, lines):
        labels = frame([plot, *lines], label=["checked plot"] + ["street"] * len(lines))
        roads = rc.segment(inputs[0], model=rc.adapt(*inputs, tmp_path / name, labels=labels, steps=6))
        return roads.patch(roads.grid.whole).line, Drawing(np.array([plot])).on(roads.grid, roads.grid.whole)

    (one, on_plot), (other, _) = adapted("all.safetensors", truth), adapted("none.safetensors", [])
    assert np.array_equal(one[on_plot], other[on_plot])
    assert not np.array_equal(one[~on_plot], other[~on_plot])


def scores(found, right, unmapped=0, windows=12):
    return [Score(mapped=100, found=found, detected=100, right=right, unmapped=unmapped)] * windows


@pytest.mark.parametrize(
    ("after", "words"),
    [
        (scores(80, 80), None),
        (scores(70, 70), "not clearly better"),
        (scores(100, 100, windows=1) + scores(68, 68, windows=11), "not clearly better"),
        (scores(80, 80, unmapped=10), "proposals were worse"),
    ],
    ids=["better", "the same", "better in one window", "more false proposals"],
)
def test_a_model_is_kept_only_if_its_user_gains(after, words):
    found = objection(scores(70, 70), after)
    assert words in found if words else found is None
