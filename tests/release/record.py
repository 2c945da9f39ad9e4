"""Records a release: its public surface, and what it stores for a small generated town.

Run it once for each release, from a checkout of that release, with this folder copied into its `tests/`:

    python -m tests.release.record /data/town tests/release/<commit>

The first folder is scratch space. Its path ends up in the stored manifests, so choose one that says nothing about you.
"""

import json
import shutil
import sys
import zipfile
from pathlib import Path

import cv2
import rasterio.shutil
from fastapi.testclient import TestClient
from safetensors import safe_open
from typer.testing import CliRunner

import flows
import roadcore
from flows.cli import app
from flows.dashboard.app import create_app
from roadcore.synthetic_town import write_demo
from tests.release import surface

TRACED = {"tool": "trace", "points": [[500_020, 200_020], [500_090, 200_025]]}
DRAWN = [[500_150, 200_140], [500_190, 200_175]]
REVIEWER = {"who": "Reviewer", "comment": "For the fixture"}
PLOTS = 12
PREVIEW_PX = 200


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def correct_streets(client):
    """Use each tool of the editor on a street of its own, and take one more correction back."""
    box = {"left": 499_000, "bottom": 199_000, "right": 502_000, "top": 202_000}
    streets = client.get("/api/runs/latest/network", params=box).raise_for_status().json()["streets"]
    mapped = [street for street in streets if street["source"] == "osm"]
    removed, moved, split, classed, widened, restored = mapped[3::4][:6]
    start, *_, end = moved["points"]
    bend = [(start[0] + end[0]) / 2 + 3, (start[1] + end[1]) / 2 + 3]
    edits = [
        {"tool": "remove", "streets": [removed["handle"]]},
        {"tool": "move", "streets": [moved["handle"]], "points": [start, bend, end]},
        {"tool": "split", "streets": [split["handle"]], "points": [split["handle"]]},
        {"tool": "class", "streets": [classed["handle"]], "highway": "tertiary"},
        {"tool": "width", "streets": [widened["handle"]], "width_m": 11.5},
        {"tool": "draw", "points": DRAWN, "highway": "residential"},
        {"tool": "remove", "streets": [restored["handle"]]},
    ]
    for edit in edits:
        stored = client.post("/api/runs/latest/corrections", json=edit | REVIEWER).raise_for_status().json()
    client.post("/api/history/undo", json={"of": stored["entry"]} | REVIEWER).raise_for_status()


def check_plots(client):
    """Draw an audit's plots, confirm all but the last, and say of that one that nobody can tell."""
    client.post("/api/runs/latest/audit/plots", json={"plots": PLOTS} | REVIEWER).raise_for_status()
    *confirmed, unsure = client.get("/api/runs/latest/audit").json()["plots"]
    for plot in [*confirmed, unsure]:
        word = {"can_tell": plot is not unsure} | REVIEWER
        client.post(f"/api/runs/latest/audit/plots/{plot['number']}", json=word).raise_for_status()


def run_town(out):
    """Publish two runs. Between them, roads are accepted, rejected, traced and corrected, and plots are audited."""
    config = write_demo(out, blocks=4)
    imagery = config.parent / "imagery.tif"
    rasterio.shutil.copy(imagery, out / "small.tif", compress="jpeg", photometric="ycbcr", jpeg_quality=50, tiled=True)
    (out / "small.tif").replace(imagery)
    accepted, rejected, *_ = flows.run(config).layer("changes")["change_id"]
    invoke("review", out, "--accept", accepted, "--reject", rejected, "--who", REVIEWER["who"])
    client = TestClient(create_app(out), base_url="http://localhost")
    client.post("/api/runs/latest/corrections", json=TRACED | REVIEWER).raise_for_status()
    correct_streets(client)
    check_plots(client)
    return flows.run(config), client


def model_headers():
    """Each shipped model's header and the shapes of its arrays, which is all that a reader depends on."""
    headers = {}
    for path in sorted((Path(roadcore.__file__).parent / "weights").iterdir()):
        with safe_open(path, framework="numpy") as file:
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            shapes = {name: f"{array.dtype} {' '.join(map(str, array.shape))}" for name, array in arrays.items()}
            headers[path.stem] = {"metadata": file.metadata(), "arrays": shapes}
    return headers


def pack(out, archive):
    """Zip the output folder, less its cache. The pictures for people are shrunk, to keep the archive small."""
    shutil.rmtree(out / "cache")
    for run in (out / "runs").iterdir():
        cv2.imwrite(str(run / "preview.png"), cv2.resize(cv2.imread(str(run / "preview.png")), (PREVIEW_PX,) * 2))
        (run / "report.html").write_text("<!doctype html><title>Left out of the fixture</title>")
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_LZMA) as packed:
        for file in sorted(out.rglob("[!.]*")):
            if file.is_file():
                packed.write(file, file.relative_to(out))


def main(out, folder):
    run, client = run_town(out)
    printed = invoke("settings")
    record = {
        "commands": surface.commands(),
        "settings": surface.settings(printed),
        "python": surface.python_names(),
        "outputs": surface.outputs(run),
        "routes": surface.routes(client),
        "history": client.get("/api/history").json()["entries"],
        "audit": json.loads(invoke("audit", out, "--json")),
    }
    (folder / "surface.json").write_text(json.dumps(record, indent=1) + "\n")
    (folder / "models.json").write_text(json.dumps(model_headers(), indent=1) + "\n")
    defaults = [
        row.removeprefix("# ") for row in printed.splitlines() if row[:1] == "[" or row.split(" ")[2:3] == ["="]
    ]
    (folder / "every_default.toml").write_text("".join(f"{row}\n" for row in defaults if not row.endswith("=")))
    pack(out, folder / "town.zip")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
