// Lists the places behind a run's doubts, and leads through them on the map.
import { advice, titleOf } from "./advice.js";
import { named } from "./names.js";
import { streetKeys, toLatLngs, workspace } from "./basemap.js";
import { api, button, choice, el, fill, menu, number, onKeys, tag, welcome } from "./dom.js";
import { _ } from "./words.js";

const LISTED = 40;
const LISTED_BEFORE = 10;
const OUTLINE = { color: "#ff3b30", weight: 2.5, fillOpacity: 0.05, interactive: false };

const sizeOf = ({ size, unit }) => `${number(size, unit === "hectares" ? 1 : 0)} ${size === 1 && unit === "places" ? named("place") : named(unit)}`;

export async function doubts(root, context) {
  const { run, listing, signal } = context;
  const [places, { shown: { total: [total] } }] = await Promise.all([api(`runs/${run.id}/doubts`), api(`indicators?run=${run.id}`)]);
  if (signal.aborted) return;
  if (!places.length) {
    fill(root, welcome(_("No place is in doubt"),
      el("p", {}, _("Trust:") + " ", tag(total.trust), " ", total.trust_reason),
      advice(total.trust_codes, listing)));
    return;
  }

  const { panel, map, tiles, setLegend } = workspace(root, context);
  setLegend([[_("in doubt"), OUTLINE.color], ...streetKeys(context.details), [_("other mapped way"), "#e6e6e6"]]);
  const lines = L.layerGroup([tiles("ways", 1), tiles("source", 2, { opacity: 0.7 }), tiles("intersections", 3)]).addTo(map);
  const outline = L.polygon([], OUTLINE).addTo(map);
  const [about, list] = [el("div"), el("div")];
  let listed = places;
  let place = places[0];

  const step = (by) => () => go(listed.at((listed.indexOf(place) + by) % listed.length));
  const peek = () => (map.hasLayer(lines) ? lines.remove() : lines.addTo(map));
  const row = (other) => choice(other === place, () => go(other), [
    el("td", {}, titleOf(other.code)),
    el("td", {}, other.name),
    el("td", { class: "number" }, sizeOf(other)),
  ]);

  function go(to) {
    place = to;
    outline.setLatLngs(place.rings.map(toLatLngs));
    map.fitBounds(outline.getBounds(), { padding: [60, 60], maxZoom: 2, animate: false });
    const position = listed.indexOf(place);
    const first = Math.max(0, position - LISTED_BEFORE);
    fill(about,
      el("h2", { id: "doubt", "data-code": place.code }, `${titleOf(place.code)} `, tag(place.trust)),
      el("div", { class: "row" },
        button(_("Back"), step(-1), { key: "K" }),
        button(_("Next"), step(1), { key: "J" }),
        button(_("Hide lines"), peek, { key: "H" }),
        !listing.read_only && el("a", { class: "button", href: "#correct" }, _("Correct here"))),
      el("p", {}, el("b", {}, `${place.name}. `), place.reason),
      advice(place.code, listing));
    fill(list,
      el("h3", { id: "position" }, _("Place {0} of {1}", position + 1, listed.length)),
      el("table", {}, listed.slice(first, first + LISTED).map(row)));
  }

  const kinds = Object.fromEntries(places.map(({ code }) => [code, titleOf(code)]));
  const filter = menu(_("Kind of doubt"), { "": _("Every doubt"), ...kinds }, (code) => {
    listed = places.filter((other) => !code || other.code === code);
    go(listed[0]);
  });
  fill(panel, about, el("div", { class: "row" }, filter), list);
  onKeys({ j: step(1), k: step(-1), h: peek }, signal);
  go(place);
}
