import { api, bar, button, card, choice, el, fill, number, quiet, tag, when } from "./dom.js";
import { progress } from "./running.js";

function age(time) {
  const minutes = (Date.now() - new Date(time)) / 60000;
  if (minutes < 90) return `${Math.round(minutes)} min ago`;
  return minutes < 48 * 60 ? `${Math.round(minutes / 60)} h ago` : `${Math.round(minutes / 1440)} days ago`;
}

function stageTimes(run) {
  const longest = Math.max(...run.stages.map((stage) => stage.seconds), 0.01);
  const row = (stage) =>
    el("tr", {},
      el("td", {}, stage.name),
      el("td", { style: "width: 45%" }, bar((100 * stage.seconds) / longest)),
      el("td", { class: "number" }, `${number(stage.seconds)}\u00a0s`),
      el("td", { class: "quiet" }, stage.reused ? (stage.computed ? `${stage.reused} reused` : "reused") : ""));
  return el("table", {}, run.stages.map(row));
}

function contracts(run) {
  const failure = (rule) =>
    el("div", { class: "notice" },
      el("b", {}, `${rule.suite}.${rule.rule}`), ` ${rule.description}`,
      el("ul", {}, rule.rows.map((row) => el("li", {}, row)), rule.failing > rule.rows.length && el("li", {}, `and ${rule.failing - rule.rows.length} more`)));
  const summary = run.rules ? `${run.rules - run.failures.length} of ${run.rules} rules passed.` : "Not checked yet.";
  return [el("p", {}, summary), run.failures.map(failure)];
}

function attention(matters, choose) {
  const matter = ({ level, title, detail, view, run }) =>
    el("div", { class: `notice ${level}` }, el("b", {}, title), detail && el("p", {}, detail),
      view !== "monitor" ? el("div", {}, el("a", { href: `#${view}` }, `Go to ${view[0].toUpperCase()}${view.slice(1)}`)) : level !== "task" && button("Show that run", () => choose(run)));
  return el("div", { class: "card", id: "attention" }, el("h2", {}, matters.length ? "Needs attention" : "Nothing needs attention"), matters.map(matter));
}

function detail(run, { read_only }, refresh) {
  const release = () => api(`runs/${run.id}/release`, {}).then(refresh);
  return el("div", { class: "card", id: "chosen-run" },
    el("h2", {}, `Run ${run.id} `, tag(run.state)),
    run.released && el("p", {}, `This run was held, and was released on ${when(run.released)}.`),
    run.state === "running" && el("p", {}, `Now: ${run.step ? progress(run.step) : run.stage ?? "publishing"}`),
    run.message && !run.failures.length && el("pre", {}, run.message),
    (run.warnings ?? []).map((warning) => el("p", { class: "notice" }, warning)),
    el("div", { class: "row" },
      run.state === "held" && !read_only && button("Release this run", release, { class: "yes" }),
      run.has_results && el("a", { class: "button", href: `api/runs/${run.id}/files/report.html`, target: "_blank" }, "Open the report"),
      /^https?:/.test(run.prefect_url) && el("a", { class: "button", href: run.prefect_url, target: "_blank", rel: "noreferrer" }, "Open in Prefect")),
    el("h3", {}, "Data contracts"), contracts(run),
    el("h3", {}, "Stages"), stageTimes(run));
}

export function monitor(root, { listing, signal, refresh }) {
  let chosen = listing.runs[0].id;

  function draw() {
    const { runs } = listing;
    const latest = runs.find((run) => run.id === listing.latest);
    const showRun = (id) => { chosen = id; draw(); root.querySelector("#chosen-run").scrollIntoView(); };
    const row = (run) =>
      choice(run.id === chosen, () => { chosen = run.id; draw(); }, [
        el("td", {}, when(run.started)), el("td", {}, tag(run.state)),
        el("td", { class: "number" }, run.finished ? `${number((new Date(run.finished) - new Date(run.started)) / 1000, 0)} s` : ""),
        el("td", { class: "number" }, number(run.totals?.street_km))]);
    fill(root, el("div", { class: "page" },
      attention(listing.attention, showRun),
      el("div", { class: "cards" },
        card("Last published", latest ? age(latest.published) : "Never", quiet(when(latest?.published))),
        card("Imagery", latest?.imagery_dates?.[0] ?? (latest?.has_imagery ? "Undated" : "None"), quiet(`Map: ${latest?.osm_date ?? "no date"}`)),
        card("Coverage", latest ? `${number(100 * latest.totals.coverage, 0)}%` : "–", quiet(`${number(latest?.totals.street_km)} km of streets. `, latest?.totals.trust && ["Trust: ", tag(latest.totals.trust)]))),
      el("div", { class: "pair" },
        el("div", { class: "card scroll" }, el("h2", {}, "Runs"),
          el("table", {}, el("tr", {}, ["Started", "State", "Took", "km"].map((name, i) => el("th", { class: i > 1 && "number" }, name))), runs.map(row))),
        detail(runs.find((run) => run.id === chosen) ?? runs[0], listing, refresh))));
  }

  const timer = setInterval(async () => {
    const fresh = await api("runs");
    if (signal.aborted || JSON.stringify(fresh) === JSON.stringify(listing)) return;
    if (fresh.latest !== listing.latest || !fresh.runs.length) return refresh();
    listing = fresh;
    draw();
  }, 3000);
  signal.addEventListener("abort", () => clearInterval(timer));
  draw();
}
