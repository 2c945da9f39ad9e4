// The tools that correct the network. Correct and Audit both use them.
import { toLatLngs, workspace } from "./basemap.js";
import { api, button, el, fill, menu, number, onKeys, quiet, toast } from "./dom.js";
import { boxing, dragging, drawing, moving } from "./gestures.js";
import { reviewer } from "./history.js";
import { LINE_KEYS, nearestOn, networkLines, toPoint } from "./lines.js";

const CLASSES = ["road", "residential", "living_street", "unclassified", "tertiary", "secondary", "primary", "trunk", "motorway", "service", "track", "pedestrian", "footway", "path"];
const HINTS = {
  select: "Click a line to choose it. With Shift, click or drag a box to add more.",
  draw: "Click along the street. Points snap to other streets. Enter ends the line, and Backspace takes a point back.",
  trace: "Click the street's ends and any sharp bend. Enter follows the road between them.",
  move: "Drag the points, or the small ones between them. A right click removes one. Enter stores the line.",
  split: "Click a street where it is to be split.",
  width: "Drag across a street, from kerb to kerb. The arrow keys move the map.",
  right_of_way: "Drag across a street, from wall to wall. Streets that have a right of way are shaded.",
};
const WIDTHS = { width: { column: "width_m", name: "width" }, right_of_way: { column: "right_of_way_m", name: "right of way" } };
const WHY_REMOVED = { removed: "Removed by a reviewer", stranded: "Not counted, as it joins nothing now", class: "Not counted, for its class" };

// `plot` names the plot that corrections are made for, and `toPlot` goes back to one. `onNews` is called when anybody has
// done something.
export function editor(root, context, { plot = () => null, toPlot = () => {}, onNews = () => {} } = {}) {
  const { run, details, signal } = context;
  const { panel, map, tiles, setLegend } = workspace(root, context);
  setLegend(LINE_KEYS);
  const lines = networkLines(map, context, tiles("source", 1));
  const outline = L.layerGroup().addTo(map);
  const [tools, status] = [el("div"), el("div", { id: "chosen" })];
  const streetClasses = details.manifest.settings.indicators.street_classes;
  let [tool, gesture, chosen, newClass] = ["select", null, [], streetClasses.includes("road") ? "road" : streetClasses[0]];
  map.doubleClickZoom.disable();
  map.boxZoom.disable();

  const me = reviewer(signal, async () => {
    await Promise.all([lines.load(), onNews()]);
    const current = (line) => lines.all.find((other) => other.group === line.group && String(other.handle) === String(line.handle));
    chosen = chosen.map(current).filter(Boolean);
    draw();
  }, {
    here: () => ({ plot: plot(), middle: map.getCenter(), zoom: map.getZoom() }),
    returnTo(place) {
      toPlot(place.plot);
      map.setView(place.middle, place.zoom, { animate: false });
    },
  });
  // The map takes no focus from a text field by itself, which would then get the keys that are meant for the tools.
  map.getContainer().addEventListener("pointerdown", ({ target }) => target.closest("form") || map.getContainer().focus({ preventScroll: true }), { signal });
  const counted = () => chosen.filter((line) => line.group === "streets");
  const send = (edit, streets = []) =>
    me.write(`runs/${run.id}/corrections`, { ...edit, streets: streets.map((line) => line.handle), plot: plot(), seen: lines.seen });
  const withStreets = (action) => me.inTurn(() => (counted().length ? action(counted()) : toast("Click a counted street first.")));

  const remove = withStreets((streets) => send({ tool: "remove" }, streets));
  const extend = withStreets(async (streets) => {
    const [x, y] = streets.at(-1).handle;
    chooseToo((await api(`runs/${run.id}/chain?x=${x}&y=${y}`)).map((line) => ({ ...line, group: "streets" })));
  });
  const giveClass = me.inTurn(async (highway) => {
    const [streets, others] = [counted(), chosen.filter((line) => line.group !== "streets")];
    if (streets.length) await send({ tool: "class", highway }, streets);
    for (const { points } of others) await send({ tool: "draw", highway, points });
  });
  const store = (kind, width_m, streets) => send({ tool: kind, width_m }, streets).then(() => toast(`The ${WIDTHS[kind].name} is now ${number(width_m)} m.`));
  const giveWidth = (kind) => me.inTurn((from, to) => {
    const middle = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
    const across = L.point(to).subtract(from);
    const street = lines.at(middle, Math.hypot(across.x, across.y) / 2, lines.all.filter((line) => line.group === "streets"));
    if (!street) return toast("Drag across a counted street.");
    const { along } = nearestOn(street.points, middle);
    const width_m = Math.abs(across.x * along.y - across.y * along.x); // a slanting drag still gives the true width
    const streets = counted().some((line) => String(line.handle) === String(street.handle)) ? counted() : [street];
    return store(kind, width_m, streets);
  });

  function typedWidth(kind) {
    const { column, name } = WIDTHS[kind];
    const label = `${name[0].toUpperCase()}${name.slice(1)}, m`;
    const field = el("input", { type: "text", inputmode: "decimal", "aria-label": label, placeholder: number(counted()[0][column]) });
    field.addEventListener("keydown", ({ key }) => {
      const width_m = Number(field.value.replace(",", ".").replace(/\s*m\s*$/, ""));
      if (key !== "Enter" || !field.value.trim()) return;
      if (width_m > 0) withStreets((streets) => store(kind, width_m, streets))();
      else toast("Type a width in metres, such as 7.5, and press Enter.");
    });
    return el("label", {}, label, field);
  }

  const STARTS = {
    draw: () => drawing(map, me.inTurn((points) => send({ tool: "draw", points, highway: newClass }))),
    trace: () => drawing(map, me.inTurn((points) => send({ tool: "trace", points, highway: newClass }))),
    width: () => dragging(map, giveWidth("width")),
    right_of_way: () => dragging(map, giveWidth("right_of_way")),
    move: () => {
      const [street, seen] = [counted()[0], lines.seen];
      const storeLine = (points) => me.write(`runs/${run.id}/corrections`, { tool: "move", points, streets: [street.handle], plot: plot(), seen });
      return moving(map, street, me.inTurn((points) => storeLine(points).finally(() => use("select"))));
    },
  };

  function use(name) {
    if (name === "move" && counted().length !== 1) return toast("Click one counted street first.");
    if (name === "trace" && !run.has_imagery) return toast("Tracing needs a run with imagery.");
    gesture?.stop();
    if (name === "draw" || name === "trace" || (name === "select" && tool === "select")) chosen = [];
    [tool, gesture] = [name, STARTS[name]?.()];
    map.getContainer().classList.toggle("aim", name !== "select");
    lines.band = WIDTHS[name]?.column;
    lines.draw();
    draw();
  }

  function choose(found) {
    chosen = found;
    draw();
  }

  const chooseToo = (more) => choose([...new Map([...chosen, ...more].map((line) => [line.group + line.handle, line])).values()]);

  function describe(line) {
    if (line.group === "removed") return `${WHY_REMOVED[line.corrected]}. Give it a street's class to count it again.`;
    if (line.source === "proposed") return "A doubtful proposal, which is not counted. Give it a class to count it.";
    if (line.group === "others") return `Mapped as ${line.highway}, which is not counted. Give it a street's class to count it.`;
    return [line.name, line.highway, `${number(line.width_m)} m wide`, line.right_of_way_m && `${number(line.right_of_way_m)} m from wall to wall`, line.corrected && `corrected: ${line.corrected}`].filter(Boolean).join(", ");
  }

  function draw() {
    if (signal.aborted) return;
    outline.clearLayers();
    for (const { points } of tool === "move" ? [] : chosen) L.polyline(toLatLngs(points), { pane: "network", color: "#fff", weight: 7, opacity: 0.6, interactive: false }).addTo(outline);
    const mode = (label, name, key, disabled) => button(label, () => use(name), { key, disabled, "aria-pressed": String(tool === name) });
    const classes = Object.fromEntries(CLASSES.map((name) => [name, `${name === "road" ? "road of unknown class" : name.replace("_", " ")}${streetClasses.includes(name) ? "" : " (not counted)"}`]));
    fill(tools,
      el("div", { class: "row tools" },
        mode("Choose", "select", "Esc"), mode("Draw", "draw", "D"), mode("Trace", "trace", "T", !run.has_imagery), mode("Split", "split", "S"),
        mode("Width", "width", "W"), mode("Right of way", "right_of_way", "R"), mode("Move", "move", "M", counted().length !== 1),
        button("Chain", extend, { key: "C", disabled: !counted().length }), button("Remove", remove, { key: "X", class: "no", disabled: !counted().length }),
        me.undoButtons(), button("Hide", lines.peek, { key: "H" }), gesture?.finish && button("Finish", finish, { key: "Enter", class: "yes" })),
      quiet(lines.tooMany ? "Zoom in to edit. This far out, the streets are shown as the run left them." : HINTS[tool]));
    const isAdding = tool === "draw" || tool === "trace";
    fill(status,
      isAdding && menu("Class of new streets", classes, (name) => (newClass = name), newClass),
      !isAdding && chosen.length > 0 && [
        el("p", {}, chosen.length > 1 ? `${chosen.length} lines are chosen.` : describe(chosen[0])),
        menu("Class", { "": "Give a class…", ...classes }, (name) => name && giveClass(name)),
        counted().length > 0 && el("div", { class: "typed" }, Object.keys(WIDTHS).map(typedWidth))]);
  }

  const finish = () => gesture?.finish?.();
  map.on("click", me.inTurn(({ latlng, originalEvent }) => {
    const line = lines.at(toPoint(latlng));
    if (tool === "split" && line?.group === "streets") return send({ tool: "split", points: [toPoint(latlng)] }, [line]).then(() => use("select"));
    if (tool === "select") (originalEvent.shiftKey ? chooseToo : choose)(line ? [line] : []);
  }));
  boxing(map, signal, (box) => tool === "select" && chooseToo(lines.all.filter((line) => line.group === "streets" && box.contains(L.latLngBounds(toLatLngs(line.points))))));
  map.on("moveend", me.inTurn(() => lines.load().then(draw)));
  const switchTo = (name) => me.inTurn(() => use(name));
  onKeys({
    escape: switchTo("select"), d: switchTo("draw"), t: switchTo("trace"), s: switchTo("split"), w: switchTo("width"), m: switchTo("move"),
    c: extend, x: remove, delete: remove, r: switchTo("right_of_way"), ...me.undoKeys, h: lines.peek, enter: finish, backspace: () => gesture?.back?.(),
  }, signal);
  draw();
  return { panel, map, me, lines, use, isUnfinished: () => gesture?.isUnfinished?.(), tools: [tools, status, me.comment], chosenStreets: counted, setLegend };
}
