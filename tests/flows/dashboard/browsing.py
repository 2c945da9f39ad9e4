"""Works the dashboard as a person does, by mouse and keyboard."""


def show(page, view):
    page.click(f"nav a[href='#{view}']")
    page.wait_for_selector(f"[data-view={view}][data-ready]")
    page.wait_for_function("() => [...document.images].every((image) => image.complete)")
    assert page.locator("#toast").is_hidden()


def settle(page):
    page.wait_for_function("() => document.body.ariaBusy !== 'true'")


def on_screen(page, point):
    """Where a point of the run's CRS is on the page."""
    return page.evaluate(
        """([x, y]) => {
            const holder = document.getElementById("map"), corner = holder.getBoundingClientRect();
            const place = holder.leaflet.project([y, x]).subtract(holder.leaflet.getPixelBounds().min);
            return [corner.x + place.x, corner.y + place.y];
        }""",
        [float(point[0]), float(point[1])],
    )


def click_at(page, point):
    page.mouse.move(*on_screen(page, point), steps=2)
    page.mouse.down()
    page.mouse.up()
    settle(page)


def drag(page, start, end):
    page.mouse.move(*on_screen(page, start))
    page.mouse.down()
    page.mouse.move(*on_screen(page, end), steps=4)
    page.mouse.up()
    settle(page)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
        settle(page)


def along(line, share):
    return line.interpolate(share, normalized=True).coords[0]


def bring_into_view(page, point):
    """Zoom out, and move the map with the arrow keys until a point is near its middle."""
    page.focus("#map")
    press(page, "Minus")
    area = page.locator("#map").bounding_box()
    middle = area["x"] + area["width"] / 2, area["y"] + area["height"] / 2
    for axis, keys in enumerate((("ArrowLeft", "ArrowRight"), ("ArrowUp", "ArrowDown"))):
        while abs(away := on_screen(page, point)[axis] - middle[axis]) > 80:
            page.keyboard.press(keys[away > 0])
            page.wait_for_function("() => !document.querySelector('.leaflet-pan-anim')")
    settle(page)
