// The tools that correct the network. Correct and Audit both use them.
import { toLatLngs, workspace } from "./basemap.js";
import { api, button, el, fill, menu, number, onKeys, quiet, toast } from "./dom.js";
import { boxing, dragging, drawing, moving } from "./gestures.js";
import { reviewer } from "./history.js";
import { className, CLASSES, corrections } from "./names.js";
import { LINE_KEYS, nearestOn, networkLines, toPoint } from "./lines.js";
import { _ } from "./words.js";

const HINTS = {
  select: _("Click a line to choose it. With Shift, click or drag a box to add more."),
  draw: _("Click along the street. Points snap to other streets. Enter ends the line, and Backspace takes a point back."),
  trace: _("Click the street's ends and any sharp bend. Enter follows the road between them."),
  move: _("Drag the points, or the small ones between them. A right click removes one. Enter stores the line."),
  split: _("Click a street where it is to be split."),
  width: _("Drag across a street, from kerb to kerb. The arrow keys move the map."),
  right_of_way: _("Drag across a street, from wall to wall. Streets that have a right of way are shaded."),
};
const WIDTHS = { width: { column: "width_m", label: _("Width, m") }, right_of_way: { column: "right_of_way_m", label: _("Right of way, m") } };
const WHY_REMOVED = { removed: _("Removed by a reviewer."), stranded: _("Not counted, as it joins nothing now."), class: _("Not counted, for its class.") };

// `plot` names the plot that corrections are made for, and `toPlot` goes back to one. `onNews` is called when anybody has
// done something.
export function editor(root, context, { plot = () => null, toPlot = () => {}, onNews = () => {} } = {}) {
  const { run, details, signal } = context;
  const { panel, map, tiles, setLegend } = workspace(root, context);
  setLegend(LINE_KEYS);
  const lines = networkLines(map, context, tiles("source", 1));
  const outline = L.layerGroup().addTo(map);
  const [about, controls] = [el("p"), el("div")];
  const [tools, status] = [el("div"), el("div", { id: "chosen" }, about, controls)];
  const isReadOnly = context.listing.read_only;
  let controlsAreFor = null;
  const streetClasses = details.manifest.settings.indicators.street_classes;
  let [tool, gesture, chosen, newClass] = ["select", null, [], streetClasses.includes("road") ? "road" : streetClasses[0]];
  map.doubleClickZoom.disable();
  map.boxZoom.disable();

  const me = reviewer(context, async () => {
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
    me.write(`runs/${run.id}/corrections`, { seen: lines.seen, ...edit, streets: streets.map((line) => line.handle), plot: plot() });
  const withStreets = (action) => me.inTurn(() => (counted().length ? action(counted()) : toast(_("Click a counted street first."))));

  const remove = withStreets((streets) => send({ tool: "remove" }, streets));
  const extend = withStreets(async (streets) => {
    const [x, y] = streets.at(-1).handle;
    chooseToo((await api(`runs/${run.id}/chain?x=${x}&y=${y}`)).map((line) => ({ ...line, group: "streets" })));
  });
  const giveClass = me.inTurn((highway) => send({ tool: "class", highway }, chosen).finally(() => { controlsAreFor = null; draw(); }));
  const store = (kind, width_m, streets, seen = lines.seen) => send({ tool: kind, width_m, seen }, streets).then(() => toast(`${WIDTHS[kind].label}: ${number(width_m)}`));
  const giveWidth = (kind) => me.inTurn((from, to) => {
    const middle = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
    const across = L.point(to).subtract(from);
    const street = lines.at(middle, Math.hypot(across.x, across.y) / 2, lines.all.filter((line) => line.group === "streets"));
    if (!street) return toast(_("Drag across a counted street."));
    const { along } = nearestOn(street.points, middle);
    const width_m = Math.abs(across.x * along.y - across.y * along.x); // a slanting drag still gives the true width
    const streets = counted().some((line) => String(line.handle) === String(street.handle)) ? counted() : [street];
    return store(kind, width_m, streets);
  });

  function typedWidth(kind) {
    const { column, label } = WIDTHS[kind];
    const field = el("input", { type: "text", inputmode: "decimal", "aria-label": label, placeholder: number(counted()[0][column]) });
    let seen; // as it was when the typing began
    field.addEventListener("input", () => (seen ??= lines.seen));
    field.addEventListener("keydown", ({ key }) => {
      const width_m = Number(field.value.replace(",", ".").replace(/\s*m\s*$/, ""));
      if (key !== "Enter" || !field.value.trim()) return;
      const stored = () => { [seen, controlsAreFor] = [undefined, null]; draw(); };
      const refused = (error) => { if (error.isStale) seen = undefined; throw error; };
      if (width_m > 0) withStreets((streets) => store(kind, width_m, streets, seen).then(stored, refused))();
      else toast(_("Type a width in metres, such as 7.5, and press Enter."));
    });
    return el("label", {}, label, field);
  }

  const STARTS = {
    draw: () => drawing(map, me.inTurn((points) => send({ tool: "draw", points, highway: newClass }))),
    trace: () => drawing(map, me.inTurn((points) => send({ tool: "trace", points, highway: newClass }))),
    width: () => dragging(map, giveWidth("width")),
    right_of_way: () => dragging(map, giveWidth("right_of_way")),
    move: () => {
      let [street, seen] = [counted()[0], lines.seen];
      const refused = (error) => { if (error.isStale) seen = lines.seen; throw error; };
      const storeLine = (points) => me.write(`runs/${run.id}/corrections`, { tool: "move", points, streets: [street.handle], plot: plot(), seen });
      return moving(map, street, me.inTurn((points) => storeLine(points).then(() => use("select"), refused)));
    },
  };

  function use(name) {
    if (name === "move" && counted().length !== 1) return toast(_("Click one counted street first."));
    if (name === "trace" && !run.has_imagery) return toast(_("Tracing needs a run with imagery."));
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
    if (line.group === "removed") return [line.name && `${line.name}. `, WHY_REMOVED[line.corrected], " ", _("Give it a street's class to count it again.")];
    if (line.source === "proposed") return _("A doubtful proposal, which is not counted. Give it a class to count it.");
    if (line.group === "others") return _("Mapped as {0}, which is not counted. Give it a street's class to count it.", className(line.highway));
    return [line.name, className(line.highway), _("{0} m wide", number(line.width_m)), line.right_of_way_m && _("{0} m from wall to wall", number(line.right_of_way_m)), line.corrected && _("corrected: {0}", corrections(line.corrected))].filter(Boolean).join(", ");
  }

  function draw() {
    if (signal.aborted) return;
    outline.clearLayers();
    for (const { points } of tool === "move" ? [] : chosen) L.polyline(toLatLngs(points), { pane: "network", color: "#fff", weight: 7, opacity: 0.6, interactive: false }).addTo(outline);
    const mode = (label, name, key, disabled) => button(label, () => use(name), { key, disabled, "aria-pressed": String(tool === name) });
    if (isReadOnly) return;
    const classes = Object.fromEntries(Object.entries(CLASSES).map(([name, words]) => [name, streetClasses.includes(name) ? words : _("{0} (not counted)", words)]));
    fill(tools,
      el("div", { class: "row tools" },
        mode(_("Choose"), "select", "Esc"), mode(_("Draw"), "draw", "D"), mode(_("Trace"), "trace", "T", !run.has_imagery), mode(_("Split"), "split", "S"),
        mode(_("Width"), "width", "W"), mode(_("Right of way"), "right_of_way", "R"), mode(_("Move"), "move", "M", counted().length !== 1),
        button(_("Chain"), extend, { key: "C", disabled: !counted().length }), button(_("Remove"), remove, { key: "X", class: "no", disabled: !counted().length }),
        me.undoButtons(), button(_("Hide"), lines.peek, { key: "H" }), gesture?.finish && button(_("Finish"), finish, { key: "Enter", class: "yes" })),
      quiet(lines.tooMany ? _("Zoom in to edit. This far out, the streets are shown as the run left them.") : HINTS[tool]));
    const isAdding = tool === "draw" || tool === "trace";
    fill(about, !isAdding && chosen.length > 0 && (chosen.length > 1 ? _("{0} lines are chosen.", chosen.length) : describe(chosen[0])));
    // The controls are made again only for another choice, so that a colleague's step wipes nothing that is being typed.
    const choice = String([isAdding, chosen.map((line) => [line.group, line.handle])]);
    if (choice === controlsAreFor) {
      Object.values(WIDTHS).forEach(({ column }, i) => controls.querySelectorAll("input")[i]?.setAttribute("placeholder", number(counted()[0][column])));
      return;
    }
    controlsAreFor = choice;
    fill(controls,
      isAdding && menu(_("Class of new streets"), classes, (name) => (newClass = name), newClass),
      !isAdding && chosen.length > 0 && [
        menu(_("Class"), { "": _("Give a class…"), ...classes }, (name) => name && giveClass(name), "", { stores: true }),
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
  onKeys(isReadOnly ? { h: lines.peek } : {
    escape: switchTo("select"), d: switchTo("draw"), t: switchTo("trace"), s: switchTo("split"), w: switchTo("width"), m: switchTo("move"),
    c: extend, x: remove, delete: remove, r: switchTo("right_of_way"), ...me.undoKeys, h: lines.peek, enter: finish, backspace: () => gesture?.back?.(),
  }, signal);
  function showLines(shown) {
    outline.clearLayers();
    const marked = L.polyline(shown.map(toLatLngs), { color: "#fff", weight: 7, opacity: 0.6, interactive: false }).addTo(map);
    map.fitBounds(marked.getBounds(), { padding: [80, 80], maxZoom: 2, animate: false });
    setTimeout(() => signal.aborted || marked.remove(), 4000);
  }

  draw();
  return { panel, map, me, showLines, lines, use, isUnfinished: () => gesture?.isUnfinished?.(), tools: [tools, status, me.comment], chosenStreets: counted, setLegend };
}
