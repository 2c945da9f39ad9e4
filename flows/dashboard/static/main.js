import { audit } from "./audit.js";
import { correct } from "./correct.js";
import { api, el, fill, menu, toast, welcome, when } from "./dom.js";
import { doubts } from "./doubts.js";
import { indicators } from "./indicators.js";
import { map } from "./map.js";
import { monitor } from "./monitor.js";
import { named, VIEWS } from "./names.js";
import { placeForm } from "./place-form.js";
import { places } from "./places.js";
import { review } from "./review.js";
import { followRuns } from "./running.js";
import { _, language, languages, speak } from "./words.js";

const views = { monitor, indicators, doubts, map, review, correct, audit, inputs: placeForm };
const SIGNED_VIEWS = ["review", "correct", "audit"];
const main = document.getElementById("view");
const picker = document.getElementById("run");
const isChild = location.pathname.startsWith("/places/");
let chosenId = null;
let isFollowing = false;
let leaving = new AbortController();

function emptyFolder({ folder, runs_jobs, read_only }, signal) {
  const timer = setInterval(async () => (await api("runs")).runs.length && show(), isChild ? 1000 : 4000);
  signal.addEventListener("abort", () => clearInterval(timer));
  if (isChild) return welcome(_("No runs here yet"), el("p", {}, _("This page follows the first run as soon as it starts.")));
  return welcome(
    _("No runs here yet"),
    runs_jobs && [el("p", {}, _("Give a city's street map, its imagery or both, and get its street indicators.")), el("p", {}, el("a", { class: "button yes", href: "#new" }, _("New place")))],
    !read_only && [el("p", {}, _("On the command line, try a generated town:")), el("pre", {}, "roadcore demo --out " + folder)],
    el("p", {}, _("This page follows the first run as soon as it starts.")),
  );
}

async function show() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const asked = location.hash === "#trace" ? "correct" : location.hash.slice(1);
  const listing = await api("runs");
  if (signal.aborted) return;
  const offered = Object.keys(views).filter((view) => !(view === "inputs" && !listing.runs_jobs) && !(view === "correct" && listing.read_only));
  const name = offered.includes(asked) ? asked : "monitor";
  document.getElementById("who").hidden = !SIGNED_VIEWS.includes(name) || listing.read_only;
  fill(document.querySelector("nav"), offered.map((view) => el("a", { href: `#${view}`, "aria-current": view === name && "page" }, VIEWS[view])));
  const finished = listing.runs.filter((run) => run.has_results);
  const run = finished.find((r) => r.id === chosenId) ?? finished.find((r) => r.id === listing.latest) ?? finished[0];
  const details = run && (await api(`runs/${run.id}`));
  if (signal.aborted) return;
  fill(picker, finished.map((r) => el("option", { value: r.id, selected: r === run }, `${when(r.started)} (${named(r.id === listing.latest ? "latest" : r.state)})`)));
  picker.hidden = !run;
  fill(document.getElementById("title"), listing.title);
  const isParent = !listing.runs.length && !isChild;
  const isNew = isParent && listing.runs_jobs && asked === "new";
  document.querySelector("nav").hidden = isParent;
  document.getElementById("up").hidden = !isChild && !isNew;
  document.getElementById("read-only").hidden = !listing.read_only;
  if (listing.runs_jobs && !isParent && !isFollowing) {
    isFollowing = true;
    followRuns(() => { chosenId = null; show(); }, () => [...SIGNED_VIEWS, "inputs"].includes(location.hash.slice(1)));
  }
  const root = el("div", { style: "height: 100%", "data-view": isNew ? "new" : name });
  fill(main, root);
  if (isNew || (name === "inputs" && !isParent)) await placeForm(root, { listing, signal, refresh: show });
  else if (isParent && listing.places.length) await places(root, { listing });
  else if (!listing.runs.length) fill(root, emptyFolder(listing, signal));
  else if (!run && name !== "monitor") fill(root, welcome(_("No run has results yet"), el("p", {}, _("Monitor shows how far each one got."))));
  else await views[name](root, { listing, finished, run, details, signal, refresh: show });
  root.dataset.ready = "true";
}

Object.assign(document.getElementById("who"), { placeholder: _("Your name"), ariaLabel: _("Your name, for the history") });
picker.ariaLabel = _("Run");
fill(document.getElementById("up"), _("All places"));
fill(document.getElementById("again"), _("Run again"));
fill(document.getElementById("read-only"), _("Read-only"));
fill(document.getElementById("language"), menu(_("Language of the pages"), Object.fromEntries(Object.keys(languages).map((code) => [code, code.toUpperCase()])), speak, language));
picker.addEventListener("change", () => {
  chosenId = picker.value;
  picker.blur();
  show();
});
window.addEventListener("hashchange", show);
window.addEventListener("unhandledrejection", (event) => {
  event.preventDefault();
  toast(event.reason.message);
});
show();
