import pytest

import flows
from roadcore import Settings, evaluate
from roadcore.synthetic_town import generate_town
from tests.helpers import frame

TOWN = generate_town(blocks=4)


@pytest.mark.parametrize("method", ["region_merging", "patch"])
@pytest.mark.slow
def test_the_other_segmentation_methods_find_a_plain_town(town_config, tmp_path, method):
    frame(TOWN.lines).to_file(tmp_path / "truth.gpkg")
    flows.run(town_config, out=tmp_path / "out", segmentation={"method": method}, adaptation={"steps": 60})
    scores = evaluate(tmp_path / "out", tmp_path / "truth.gpkg")
    assert scores["completeness"] > 0.9
    assert scores["correctness"] > 0.9


@pytest.mark.slow
def test_the_shipped_model_beats_the_baseline_on_massachusetts(data):
    from benchmarks.data import cases
    from benchmarks.detection import score_set

    assert score_set(list(cases("massachusetts")), Settings())["Q"] > 0.743
