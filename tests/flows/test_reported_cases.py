"""The reported inputs in the shared folder, with the right values that their notes give."""

import pytest

import flows
from roadcore import InputError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("contracts")]

COUNTS = [
    ("undershoot/roads.geojson", {}, None, 136),
    ("edges-no-class/edges.geojson", {}, 14.4, 77),
    ("one-odd-class/roads.geojson", {}, 4.7, None),
    ("lanes-left-out/roads.geojson", {"indicators.street_classes": "with_lanes"}, 14.4, 77),
    ("name-spelling/roads.geojson", {}, 16.2, 81),
    ("street-name-column/roads.geojson", {"columns.oneway": "SENTIDO"}, 16.2, 81),
    ("cad-level/roads.geojson", {}, None, 77),
    ("cad-level/by_class.geojson", {}, None, 77),
    ("staggered-lanes/short_rows.geojson", {}, None, 160),
    ("overture-roundabouts/overture.geojson", {}, None, 16),
]


@pytest.fixture
def cases(data):
    return data.parent / "cases"


def counted(cases, file, out, **settings):
    area = (cases / file).with_name("area.geojson")
    return flows.indicators(roads=cases / file, areas=area if area.exists() else None, out=out, **settings)


@pytest.mark.parametrize(("file", "settings", "street_km", "intersections"), COUNTS, ids=[case[0] for case in COUNTS])
def test_street_lines(cases, tmp_path, file, settings, street_km, intersections):
    totals = counted(cases, file, tmp_path, **settings).manifest["totals"]
    assert street_km in (None, round(totals["street_km"], 1))
    assert intersections in (None, totals["intersections"])


def test_long_rows_of_staggered_lanes_keep_their_contracts(cases, tmp_path):
    assert counted(cases, "staggered-lanes/roads.geojson", tmp_path).layer("intersections")["nodes"].max() == 2


def test_roundabouts_give_the_same_land_in_both_dialects(cases, tmp_path):
    rules = {"indicators.definition": "un_habitat"}
    runs = [
        counted(cases, f"overture-roundabouts/{name}.geojson", tmp_path / name, **rules) for name in ("osm", "overture")
    ]
    osm, overture = (run.manifest["totals"] for run in runs)
    for figure in ("street_km", "land_allocated_pct"):
        assert overture[figure] == pytest.approx(osm[figure], rel=0.005)


def test_wards_keep_their_numbers(cases, tmp_path):
    folder = cases / "area-row-numbers"
    table = flows.indicators(roads=folder / "roads.geojson", areas=folder / "wards.geojson", out=tmp_path).table()
    assert (table["area_id"].tolist(), table["population"].iloc[0]) == (["3", "1", "4", "2"], 3000)


@pytest.mark.parametrize(
    ("folder", "alone"),
    [("two-dates/imagery", "city_2026.tif"), ("folder-sidecars/odm", "odm_orthophoto/odm_orthophoto.tif")],
)
def test_a_folder_gives_what_its_right_image_gives_alone(cases, tmp_path, folder, alone):
    whole, single = (
        flows.run(imagery=cases / folder / part, out=tmp_path / str(len(part))).manifest for part in ("", alone)
    )
    assert whole["totals"]["street_km"] == pytest.approx(single["totals"]["street_km"])
    assert whole["imagery_dates"] == single["imagery_dates"]


def test_masks(cases, tmp_path):
    with pytest.raises(InputError, match="ignore_value"):
        flows.vectorize(cases / "mask-ignore-255/mask.tif", out=tmp_path / "a")
    answered = flows.vectorize(cases / "mask-ignore-255/mask.tif", out=tmp_path / "a", rasters={"ignore_value": 255})
    assert (answered.manifest["totals"]["street_km"], len(answered.layer("intersections"))) == (
        pytest.approx(3.08, abs=0.04),
        16,
    )
    tiles = flows.vectorize(cases / "mask-tile-scale/tiles", out=tmp_path / "b")
    assert tiles.manifest["totals"]["street_km"] == pytest.approx(3.18, abs=0.03)
