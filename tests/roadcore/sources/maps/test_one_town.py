"""One town gives the same indicators in every dialect and format, whatever the order of its ways."""

import numpy as np
import pytest

from roadcore.settings import Columns
from tests.roadcore.sources.maps import writers
from tests.roadcore.sources.maps.writers import figures, road


def town(rng):
    """Return the roads of a grid with uneven blocks, its street length in km, and its number of intersections.

    Three streets cross two others and a divided avenue. A bridge and a flyover pass over them all.
    """
    xs, ys = (np.cumsum(rng.uniform(130, 200, count)).round() for count in (3, 3))
    right, top, half = xs[-1] + 100, ys[-1] + 100, rng.uniform(6, 20)
    across = [0, *xs, right]
    avenue = {"highway": "primary", "name": "Avenue"}
    roads = [road(*((x, ys[1] - half) for x in across), oneway="yes", **avenue)]
    roads += [road(*((x, ys[1] + half) for x in across), oneway="-1", **avenue)]
    roads += [road(*((x, ys[2]) for x in across), highway="tertiary", name="Straße 2")]
    roads += [road(*((x, ys[0]) for x in [0, xs[0] - 25, *xs, right]), highway="secondary", name="Улица 0")]
    for number, x in enumerate(xs):
        stops = [0, *([ys[0] - 25] if number == 0 else []), ys[0], ys[1] - half, ys[1] + half, ys[2]]
        roads.append(road(*((x, y) for y in stops), highway="residential", name=f"Street {number}"))
        tunnel = {"tunnel": "yes", "layer": "-1"} if number == 1 else {}
        roads.append(road((x, ys[2]), (x, top), highway="residential", name=f"Street {number}", **tunnel))
    roads += [
        road((xs[0] - 25, ys[0]), (xs[0], ys[0] - 25), highway="secondary_link", oneway="yes"),
        road((xs[0] + 60, 0), (xs[0] + 60, top), highway="trunk", bridge="yes"),
        road((xs[1] + 60, 0), (xs[1] + 60, top), highway="trunk", layer="2"),
        road((0, ys[2] + 7), (right, ys[2] + 7), highway="footway"),
        road((30, 0), (30, 60), highway="service", service="driveway"),
        road((60, 0), (60, top), railway="rail"),
    ]
    return roads, (3 * right + 5 * top + 25 * 2**0.5) / 1000, 9


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_every_dialect_and_format_gives_the_same_indicators(tmp_path, seed):
    rng = np.random.default_rng(seed)
    roads, km, intersections = town(rng)

    def shuffled():
        return [roads[index] for index in rng.permutation(len(roads))]

    expected = figures(writers.saved(tmp_path / "plain.osm", writers.xml(writers.xml_elements(roads))))
    assert (expected["street_km"], expected["intersections"]) == (pytest.approx(km, rel=2e-3), intersections)
    sources = [
        *writers.osm_forms(shuffled(), tmp_path, rng),
        *writers.tagged_forms(shuffled(), tmp_path),
        writers.geofabrik_zip(shuffled(), tmp_path),
        *writers.overture_forms(shuffled(), tmp_path),
        *writers.osmnx_forms(shuffled(), tmp_path),
    ]
    found = {str(source).removeprefix(str(tmp_path)): figures(source) for source in sources}
    writers.table_of(shuffled(), writers.city_fields).to_file(tmp_path / "city.shp")
    classes = {f"Class {kind}": kind for kind in {one.tags.get("highway") for one in roads} - {None}}
    found["city"] = figures(tmp_path / "city.shp", Columns(road_class="KIND", classes=classes, oneway="DIR", level="Z"))
    assert len(found) == 33
    assert found == dict.fromkeys(found, pytest.approx(expected, rel=1e-3))
