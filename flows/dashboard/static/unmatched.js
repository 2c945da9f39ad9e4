// Lists the corrections whose streets can no longer be found, goes to each, and lets it be mended or retired.
import { api, button, el, fill, quiet, toast, when } from "./dom.js";
import { named } from "./names.js";
import { toLatLngs } from "./overlays.js";
import { _ } from "./words.js";

const OLD_LINE = { color: "#bf7bff", weight: 4, dashArray: "2 8", interactive: false };

export function unmatchedList({ run, signal }, { map, me, chosenStreets, lines }) {
  const root = el("div", { id: "unmatched" });
  const shown = L.polyline([], OLD_LINE).addTo(map);
  let current = null;

  function go(correction) {
    current = correction.entry;
    shown.setLatLngs(correction.lines.map(toLatLngs));
    map.fitBounds(shown.getBounds(), { padding: [80, 80], maxZoom: 2, animate: false });
    return load();
  }

  const mend = ({ entry }) => me.inTurn(() => {
    const streets = chosenStreets().map((line) => line.handle);
    if (!streets.length) return toast(_("Click the streets that this correction was meant for, and then press Mend."));
    return me.write(`runs/${run.id}/corrections/${entry}/mend`, { streets, seen: lines.seen });
  });
  const retire = ({ entry }) => me.inTurn(() => me.write("history/undo", { of: entry, seen: lines.seen }));

  const row = (correction) => el("div", { class: "entry unmatched" },
    el("span", {},
      el("b", {}, correction.who || _("Somebody")), ` ${correction.what}`,
      el("span", { class: "quiet" }, " ", _("{0}, entry {1}", when(correction.at), correction.entry))),
    el("span", { class: "row tools" },
      button(_("Go there"), me.inTurn(() => go(correction))),
      correction.entry === current && button(_("Mend"), mend(correction), { class: "yes" }),
      button(_("Retire"), retire(correction))));

  async function load() {
    const { counts, unmatched } = await api(`runs/${run.id}/corrections`);
    if (signal.aborted) return;
    if (!unmatched.some((correction) => correction.entry === current)) shown.setLatLngs([]);
    const summary = Object.entries(counts).map(([outcome, count]) => `${named(outcome)}: ${count}`).join(", ");
    fill(root,
      summary && [el("h3", {}, _("Corrections in this run")), quiet(`${summary}.`)],
      unmatched.length > 0 && el("p", { class: "notice" },
        _("These are not applied, as their streets have changed too much. Go to one, click the streets that it was meant for, and mend it; or retire it.")),
      unmatched.map(row));
  }

  return { root, load };
}
