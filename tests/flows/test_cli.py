import json
import subprocess
import sys

import geopandas as gpd
import pytest
from typer.testing import CliRunner

import flows
import roadcore
from flows.cli import app
from roadcore.review.proposals import read_decisions
from roadcore.synthetic_town import generate_town
from tests.helpers import cli, frame


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_help_loads_no_heavy_library():
    code = "import sys, flows.cli; print({'numpy', 'prefect', 'torch', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
    for name in (
        "demo",
        "run",
        "indicators",
        "vectorize",
        "samples",
        "train",
        "trace",
        "evaluate",
        "validate",
        "diff",
        "export",
        "schedule",
        "dashboard",
    ):
        assert "Usage" in invoke(name, "--help")


def test_the_public_names():
    assert flows.__all__ == ["demo", "indicators", "run", "vectorize"]
    assert all(callable(getattr(roadcore, name)) for name in roadcore.__all__)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "--imagery", "nowhere.tif", "--no-prefect"], "does not exist"),
        (["run", "--imagery", "a.tif", "--set", "gap.method=none"], "Did you mean"),
        (["run", "missing.toml"], "could not be read"),
        (["indicators"], "--roads"),
    ],
)
def test_bad_input_exits_2_with_one_clear_message(tmp_path, arguments, words):
    answer = cli(*arguments, "--out", tmp_path)
    assert (answer.returncode, words in answer.stderr, "Traceback" in answer.stderr) == (2, True, False)


def test_the_commands_on_a_finished_run(town):
    assert "Published" in invoke("run", town / "inputs/demo.toml", "--no-prefect")
    assert "passes all" in invoke("validate", town)
    assert json.loads(invoke("diff", town, "--json"))["changed_pct"] == 0
    assert json.loads(
        invoke("evaluate", town, "--reference", town / "latest/roads.gpkg", "--layer", "streets", "--json")
    )["apls"] == pytest.approx(1, abs=0.01)
    invoke("report", town, "--out", town / "sent")
    assert {file.name for file in (town / "sent").iterdir()} == {
        "report.html",
        "log.html",
        "summary.csv",
        "indicators.xlsx",
        "areas.geojson",
    }
    change = roadcore.open_run(town).layer("changes")["change_id"][0]
    assert "accepted" in invoke("review", town, "--accept", change)
    invoke("export", town, "--out", town / "a.geojson", "--layer", "changes", "--accepted")
    assert gpd.read_file(town / "a.geojson")["change_id"].tolist() == [change]


def test_tracing_from_a_file_of_points(town):
    generated = generate_town(blocks=4)
    roads = generated.lines[[1, 9]]
    frame([road.interpolate(t, normalized=True) for road in roads for t in (0, 1)], road=list("aabb")).to_file(
        town / "seeds.gpkg"
    )
    invoke(
        "trace",
        "--imagery",
        town / "inputs/imagery.tif",
        "--seeds",
        town / "seeds.gpkg",
        "--out",
        town / "t.gpkg",
        "--run",
        town,
        "--accept",
    )
    traced = gpd.read_file(town / "t.gpkg")
    assert max(traced.geometry.hausdorff_distance(gpd.GeoSeries(roads, crs=traced.crs))) < 2
    assert traced["width_m"].tolist() == pytest.approx(generated.widths[[1, 9]], rel=0.2)
    assert [decision.traced for decision in read_decisions(town).values()] == [True, True]


def test_counting_a_map_loads_nothing_that_it_does_not_use(town_config, tmp_path):
    arguments = ["indicators", "--roads", str(town_config.parent / "map.osm"), "--out", str(tmp_path)]
    script = f"import sys, flows.cli; flows.cli.app({arguments}, standalone_mode=False); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "Published" in loaded
    assert loaded & {"prefect", "torch", "numba", "onnxruntime"} == set()
