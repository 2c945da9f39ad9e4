"""Each rule is proved by spoiling what a run stored, and never the column of facts that the rule reads."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
import yaml

import flows
from data_contracts.check import FACTS, check_output, check_run
from data_contracts.expectations import SUITES
from data_contracts.junctions import divided_is_plausible
from data_contracts.outputs import read_outputs
from roadcore.store.files import write_json
from roadcore.store.layers import write_csv, write_layers
from tests.data_contracts.test_contracts import failed, with_first
from tests.data_contracts.test_injected_faults import IN_THE_FILES, scaled
from tests.helpers import box, drawn, frame, grid_lines, line, write_tif

RULES = {
    (suite, rule["meta"]["rule"]): rule
    for suite in FACTS
    for rule in yaml.safe_load((SUITES / f"{suite}.yaml").read_text("utf-8"))["expectations"]
}
TRUSTS = ["trust", "street_density_trust", "intersection_density_trust", "land_allocated_trust"]
ALL_GOOD = dict.fromkeys(TRUSTS, "good") | {"trust_codes": None, "trust_advice": None}
AUDIT = {"audit_plots": 30, "audit_state": "current", "street_density_estimate": 15.0}


def first_is(column, value):
    return lambda table: with_first(table, column, value)


def all_are(**columns):
    return lambda table: table.assign(**columns)


def emptied(table):
    return table.iloc[:0]


def doubled(layer):
    return pd.concat([layer, layer.iloc[:1]], ignore_index=True)


def moved(x, y):
    return lambda layer: layer.set_geometry(layer.translate(x, y))


def nudged(layer):
    points = shapely.get_coordinates(layer.geometry.iloc[0])
    points[[0, -1]] += 1e-6
    return with_first(layer, "geometry", shapely.LineString(points))


def with_spur(layer):
    middle = shapely.get_coordinates(layer.geometry.iloc[0])[1]
    spur = with_first(layer.iloc[:1], "geometry", shapely.LineString([middle, middle + 9]))
    return pd.concat([layer, spur], ignore_index=True)


def seen_again(streets):
    return pd.concat([streets, moved(1, 1)(streets).assign(source="detected", confidence=0.9)], ignore_index=True)


def shrunk_away(covered):
    return covered.set_geometry([shapely.box(0, 0, 1, 1)])


def a_layer(shape):
    """Make a layer that the town's run does not have."""
    return lambda _: frame([shape])


A_FAR_BLOCK, BETWEEN_PARCELS = a_layer(box(5000, 0, 5100, 100)), all_are(kind="between_parcels")
OF_ANY_LAYER = {
    "not_empty": emptied,
    "valid_geometry": first_is("geometry", None),
    "width_in_interval": first_is("width_high_m", 0.1),
    "length_agrees": first_is("length_m", 1),
    "ends_shared_exactly": nudged,
    "cut_at_junctions": with_spur,
    "not_repeated": doubled,
}
OF_ONE_SUITE = {
    "inputs.has_crs": {"inputs": first_is("crs", None)},
    "inputs.imagery_pixel_m_range": {"inputs": first_is("pixel_m", 30)},
    "streets.divided_is_plausible": {"streets": all_are(divided=1.0)},
    "streets.land_width_follows": {"streets": scaled("land_width_m", 1.05)},
    "streets.has_street_land": {"city_blocks": A_FAR_BLOCK, "street_land": lambda layer: layer[:1].pipe(moved(900, 0))},
    "street_land.no_overlap": {"city_blocks": A_FAR_BLOCK, "street_land": doubled},
    "street_land.outside_parcels": {"city_blocks": a_layer(box(0, 0, 300, 300)), "street_land": BETWEEN_PARCELS},
    "street_land.has_street": {"city_blocks": A_FAR_BLOCK, "street_land": BETWEEN_PARCELS, "streets": emptied},
    "indicators.cells_hold_the_people": {"grid": all_are(population=1e6)},
    "indicators.in_urban_extent": {"urban_extent": A_FAR_BLOCK},
    "streets.has_surface": {"surface": emptied},
    "junctions.plain_is_counted": {"intersections": lambda layer: layer[::10]},
    "junctions.clear_is_counted": {"intersections": lambda layer: layer[:2]},
    "intersections.at_junction": {"intersections": moved(3, 3)},
    "intersections.counted_once": {"intersections": doubled},
    "surface.no_overlap": {"surface": doubled},
    "surface.has_street": {"streets": emptied},
    "changes.rejection_honoured": {"changes": all_are(status="rejected")},
    "sources.has_a_source": {"streets": moved(30, 30)},
    "sources.is_counted": {"streets": lambda layer: layer[::2]},
    "sources.not_doubled": {"streets": seen_again},
    "sources.on_road": {"detected": moved(30, 30)},
    "sources.has_pixels": {"covered": lambda layer: layer.set_geometry(layer.buffer(20))},
    "sources.measured_in_view": {"covered": shrunk_away},
    "sources.proposed_in_view": {"covered": shrunk_away},
    "indicators.not_empty": dict.fromkeys(("indicators", "indicators_total", "grid"), emptied),
    "indicators.columns": dict.fromkeys(("indicators", "indicators_total", "grid"), lambda t: t.drop(columns="band")),
    "indicators.area_id_unique": {"indicators": doubled},
    "indicators.something_covered": dict.fromkeys(("indicators", "indicators_total", "grid"), all_are(coverage=0.0)),
    "indicators.figures_where_covered": {"indicators": all_are(street_density=np.nan)},
    "indicators.street_density_range": {"indicators_total": all_are(street_density=500.0)},
    "indicators.intersection_density_range": {"indicators_total": all_are(intersection_density=5000.0)},
    "indicators.land_holds_carriageway": {"indicators": first_is("land_allocated_pct", 1)},
    "indicators.intersections_agree": {"intersections": lambda layer: layer.iloc[:3]},
    "indicators.carriageway_agrees": {"surface": emptied},
    "indicators.surface_follows_widths": {"streets": scaled("width_m", 1.1)},
    "indicators.grid_is_whole": {"grid": lambda layer: layer[1:]},
    "indicators.trust_is_stated": {"indicators": all_are(trust_reason=None)},
    "indicators.trust_is_earned": {"indicators_total": all_are(**ALL_GOOD)},
    "indicators.poor_where_uncovered": {"indicators": all_are(coverage=0.2)},
    "indicators.open_space_agrees": {"indicators": all_are(open_space_pct=3.0)},
    "indicators.open_country_agrees": {"indicators": all_are(whole_area_km2=0.01)},
    "indicators.doubts_are_named": {"indicators": all_are(trust_codes=None)},
    "indicators.estimates_are_sound": {
        "indicators_total": all_are(**AUDIT, street_density_estimate_low=900.0, street_density_estimate_high=1.0)
    },
} | {f"indicators.{rule}": changes for changes, rule in IN_THE_FILES.values()}


def spoilers(suite, name):
    """Return how to spoil the outputs for a rule. One about a stored column gets a value there that it forbids."""
    if f"{suite}.{name}" in OF_ONE_SUITE:
        return OF_ONE_SUITE[f"{suite}.{name}"]
    if name in OF_ANY_LAYER:
        return {suite: OF_ANY_LAYER[name]}
    limits = RULES[suite, name]["kwargs"]
    if name == "columns":
        return {suite: lambda table: table.drop(columns=limits["column_set"][0])}
    column, kind = re.fullmatch(r"(.+)_(present|known|range|unique)", name).groups()
    wrong = {"present": np.nan, "known": "nonsense", "range": limits.get("min_value", 0) - 1}
    return {suite: doubled if kind == "unique" else lambda table: table.assign(**{column: wrong[kind]})}


@pytest.fixture(scope="module")
def outputs(town_run):
    return read_outputs(town_run)


@pytest.mark.parametrize(("suite", "rule"), RULES)
def test_a_spoilt_output_breaks_its_rule(outputs, suite, rule):
    spoilt = {name: spoil(outputs.get(name)) for name, spoil in spoilers(suite, rule).items()}
    assert rule in failed(check_output(suite, outputs | spoilt))


@pytest.mark.parametrize(
    ("figure", "spoilt"),
    [
        ("street_density", {"detected": lambda layer: layer[::2]}),
        ("street_density", {"streets": lambda layer: layer[::2], "ways": emptied}),
        ("intersection_density", {"detected": lambda layer: layer[:3]}),
        ("intersection_density", {"streets": lambda layer: layer.set_geometry(layer.scale(0.95, 0.95))}),
    ],
    ids=["not seen", "not counted", "no junctions seen", "ends apart"],
)
def test_a_good_figure_must_be_borne_out_by_the_layers(outputs, figure, spoilt):
    total = outputs["indicators_total"].assign(**dict.fromkeys(TRUSTS, "check") | {f"{figure}_trust": "good"})
    no_others = {name: outputs[name].assign(**dict.fromkeys(TRUSTS, "check")) for name in ("indicators", "grid")}
    sound = outputs | no_others | {"indicators_total": total}
    assert "trust_is_earned" not in failed(check_output("indicators", sound))
    changed = {name: spoil(outputs[name]) for name, spoil in spoilt.items()}
    assert "trust_is_earned" in failed(check_output("indicators", sound | changed))


@pytest.mark.parametrize(("low", "high"), [(None, None), (900.0, 1.0)])
def test_a_mask_run_whose_files_are_all_altered_to_good_is_stopped(tmp_path, low, high):
    run = flows.vectorize(write_tif(tmp_path / "a.tif", drawn(grid_lines()) * np.uint8(255)), out=tmp_path / "out")
    forged = ALL_GOOD | (
        AUDIT | {"street_density_estimate_low": low, "street_density_estimate_high": high} if low else {}
    )
    for name in ("indicators", "indicators_total"):
        write_csv(run.path / f"{name}.csv", run.table(name).assign(**forged))
    write_layers(run.path / "roads.gpkg", {"areas": run.layer("areas").assign(**forged)}, "")
    write_json(run.path / "manifest.json", run.manifest | {"totals": run.manifest["totals"] | forged})
    broken = {verdict["rule"] for verdict in check_run(run) if not verdict["passed"]}
    assert broken == {"trust_is_earned", *["estimates_are_sound"] * bool(low)}


def test_a_line_may_count_for_half_beside_one_whose_nearest_place_is_not_parallel(outputs):
    straight, bent = line((0, 0), (30, 0)), line((15, 3), (15, 14), (45, 14))

    def is_plausible(other):
        streets = frame([straight, other], divided=[1.0, 0.0], source="detected", oneway=None, junction=None, name=None)
        return divided_is_plausible(outputs | {"streets": streets}).all()

    assert is_plausible(bent)
    assert not is_plausible(line((15, 3), (15, 44)))
