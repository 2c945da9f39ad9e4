"""Drawing and reshaping, on a bare map in which one pixel is one unit and a street runs along y = 100."""

import pytest

pytestmark = pytest.mark.slow
BARE_MAP = """async (gesture) => {
    const { reshape, sketch } = await import("/static/sketch.js");
    const holder = Object.assign(document.createElement("div"), { style: "position: fixed; inset: 0; z-index: 9999" });
    document.body.append(holder);
    const map = L.map(holder, { crs: L.CRS.Simple, doubleClickZoom: false, zoomControl: false }).setView([0, 0], 0);
    const at = (x, y) => map.containerPointToLatLng([x, y]);
    const pixels = (points) => points.map((point) => Object.values(map.latLngToContainerPoint(point)));
    L.polyline([at(100, 100), at(300, 100)], { snaps: true, interactive: false }).addTo(map);
    L.polyline([at(100, 400), at(300, 400)], { interactive: false }).addTo(map);
    const shapes = [];
    window.gesture = gesture === "reshape"
        ? reshape(map, [at(100, 200), at(300, 200), at(300, 300)], {})
        : sketch(map, { style: {}, isRing: gesture === "ring" }, (points) => shapes.push(points));
    window.shapes = () => (gesture === "reshape" ? [window.gesture.points] : shapes).map(pixels);
}"""


@pytest.fixture
def begin(visit, town_run):
    page = visit(town_run.out)

    def begun(gesture):
        page.evaluate(BARE_MAP, gesture)
        return page

    return begun


def click(page, *points):
    for point in points:
        page.mouse.click(*point)


def test_a_line_snaps_to_streets_loses_a_point_and_ends_at_a_second_click(begin):
    page = begin("line")
    click(page, (105, 106), (200, 108), (500, 300))
    page.evaluate("gesture.back()")
    click(page, (200, 405), (201, 405))
    assert page.evaluate("shapes()") == [[[100, 100], [200, 100], [200, 405]]]
    assert not page.evaluate("gesture.isUnfinished()")


def test_a_ring_closes_at_its_first_point_and_cannot_cross_itself(begin):
    page = begin("ring")
    click(page, (100, 200), (300, 200), (300, 300), (200, 150), (100, 300), (102, 201))
    assert page.evaluate("shapes()") == [[[100, 200], [300, 200], [300, 300], [100, 300]]]


def test_a_point_is_added_by_dragging_a_middle_and_removed_by_a_right_click(begin):
    page = begin("reshape")
    page.mouse.move(200, 200)
    page.mouse.down()
    page.mouse.move(200, 107, steps=4)
    page.mouse.up()
    page.mouse.click(300, 200, button="right")
    assert page.evaluate("shapes()") == [[[100, 200], [200, 100], [300, 300]]]
    page.mouse.click(200, 100, button="right")
    page.mouse.click(300, 300, button="right")
    assert page.evaluate("shapes()") == [[[100, 200], [300, 300]]]
