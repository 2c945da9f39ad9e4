import { audit } from "./audit.js";
import { correct } from "./correct.js";
import { api, el, fill, toast, welcome, when } from "./dom.js";
import { doubts } from "./doubts.js";
import { indicators } from "./indicators.js";
import { map } from "./map.js";
import { monitor } from "./monitor.js";
import { newPlace } from "./new-place.js";
import { places } from "./places.js";
import { review } from "./review.js";
import { followRuns } from "./running.js";

const views = { monitor, indicators, doubts, map, review, correct, audit };
const SIGNED_VIEWS = ["review", "correct", "audit"];
const main = document.getElementById("view");
const picker = document.getElementById("run");
const isChild = location.pathname.startsWith("/places/");
let chosenId = null;
let isFollowing = false;
let leaving = new AbortController();

function emptyFolder({ folder, runs_jobs }, signal) {
  const timer = setInterval(async () => (await api("runs")).runs.length && show(), isChild ? 1000 : 4000);
  signal.addEventListener("abort", () => clearInterval(timer));
  if (isChild) return welcome("No runs here yet", el("p", {}, "This page follows the first run as soon as it starts."));
  return welcome(
    "No runs here yet",
    runs_jobs && [el("p", {}, "Give a city's street map, its imagery or both, and get its street indicators."), el("p", {}, el("a", { class: "button yes", href: "#new" }, "New place"))],
    el("p", {}, "On the command line, try a generated town:"),
    el("pre", {}, `roadcore demo --out ${folder}`),
    el("p", {}, "Or start from your own imagery:"),
    el("pre", {}, `roadcore run --imagery city.tif --osm city.osm.pbf --areas wards.geojson --out ${folder}`),
    el("p", {}, "This page follows the run as soon as it starts."),
  );
}

async function show() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const asked = location.hash === "#trace" ? "correct" : location.hash.slice(1);
  const name = Object.hasOwn(views, asked) ? asked : "monitor";
  document.getElementById("who").hidden = !SIGNED_VIEWS.includes(name);
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${name}` ? "page" : null;
  const listing = await api("runs");
  const finished = listing.runs.filter((run) => run.has_results);
  const run = finished.find((r) => r.id === chosenId) ?? finished.find((r) => r.id === listing.latest) ?? finished[0];
  const details = run && (await api(`runs/${run.id}`));
  if (signal.aborted) return;
  fill(picker, finished.map((r) => el("option", { value: r.id, selected: r === run }, `${when(r.started)} (${r.id === listing.latest ? "latest" : r.state})`)));
  picker.hidden = !run;
  fill(document.getElementById("title"), details?.place ?? listing.folder);
  const isParent = !listing.runs.length && !isChild;
  const isNew = isParent && listing.runs_jobs && asked === "new";
  document.querySelector("nav").hidden = isParent;
  document.getElementById("up").hidden = !isChild && !isNew;
  document.getElementById("read-only").hidden = !listing.read_only;
  if (listing.runs_jobs && !isParent && !isFollowing) {
    isFollowing = true;
    followRuns(() => { chosenId = null; show(); }, () => SIGNED_VIEWS.includes(location.hash.slice(1)));
  }
  const root = el("div", { style: "height: 100%", "data-view": isNew ? "new" : name });
  fill(main, root);
  if (isNew) await newPlace(root, { signal });
  else if (isParent && listing.places.length) await places(root, { listing });
  else if (!listing.runs.length) fill(root, emptyFolder(listing, signal));
  else if (!run && name !== "monitor") fill(root, welcome("No run has results yet", el("p", {}, "Monitor shows how far each one got.")));
  else await views[name](root, { listing, finished, run, details, signal, refresh: show });
  root.dataset.ready = "true";
}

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
