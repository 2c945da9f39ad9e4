import { withLinks } from "./advice.js";
import { VIEWS } from "./names.js";
import { api, bar, button, card, choice, el, fill, number, quiet, tag, when } from "./dom.js";
import { progress } from "./running.js";
import { _ } from "./words.js";

function age(time) {
  const minutes = (Date.now() - new Date(time)) / 60000;
  if (minutes < 90) return _("{0} min ago", Math.round(minutes));
  return minutes < 48 * 60 ? _("{0} h ago", Math.round(minutes / 60)) : _("{0} days ago", Math.round(minutes / 1440));
}

function stageTimes(run) {
  const longest = Math.max(...run.stages.map((stage) => stage.seconds), 0.01);
  const row = (stage) =>
    el("tr", {},
      el("td", {}, stage.name),
      el("td", { style: "width: 45%" }, bar((100 * stage.seconds) / longest)),
      el("td", { class: "number" }, `${number(stage.seconds)}\u00a0s`),
      el("td", { class: "quiet" }, stage.reused ? (stage.computed ? _("{0} reused", stage.reused) : _("reused")) : ""));
  return el("table", {}, run.stages.map(row));
}

function contracts(run) {
  const failure = (rule) =>
    el("div", { class: "notice" },
      rule.suite === "drift" ? el("b", {}, _("These figures moved far from the last run's:")) : [el("b", {}, _("This rule was broken:")), " ", rule.description],
      el("ul", {}, rule.rows.map((row) => el("li", {}, row)), rule.failing > rule.rows.length && el("li", {}, _("and {0} more", rule.failing - rule.rows.length))));
  const summary = run.rules ? _("{0} of {1} rules passed.", run.rules - run.failures.length, run.rules) : _("Not checked yet.");
  return [el("p", {}, summary), run.failures.map(failure)];
}

function attention({ attention: matters, read_only, runs_jobs }, choose) {
  const matter = ({ level, title, detail, view, run }) =>
    el("div", { class: `notice ${level}` }, el("b", {}, title), detail && el("p", {}, withLinks(detail, runs_jobs ? "#inputs" : null)),
      level === "alarm" && runs_jobs && el("div", {}, el("a", { href: "#inputs" }, _("Change the inputs"))),
      view !== "monitor" ? !(read_only && view === "correct") && el("div", {}, el("a", { href: `#${view}` }, _("Go to {0}", VIEWS[view]))) : level !== "task" && button(_("Show that run"), () => choose(run)));
  return el("div", { class: "card", id: "attention" }, el("h2", {}, matters.length ? _("Needs attention") : _("Nothing needs attention")), matters.map(matter));
}

function detail(run, { read_only, runs_jobs }, refresh) {
  const release = () => api(`runs/${run.id}/release`, {}).then(() => document.dispatchEvent(new Event("released"))).then(refresh);
  return el("div", { class: "card", id: "chosen-run" },
    el("h2", {}, _("Run {0}", run.id) + " ", tag(run.state)),
    run.released && el("p", {}, _("This run was held, and was released on {0}.", when(run.released))),
    run.state === "running" && el("p", {}, _("Now: {0}", run.step ? progress(run.step) : run.stage ?? "…")),
    run.message && !run.failures.length && el("pre", {}, run.message),
    (run.warnings ?? []).map((warning) => el("p", { class: "notice" }, withLinks(warning, runs_jobs ? "#inputs" : null))),
    el("div", { class: "row" },
      run.state === "held" && !read_only && button(_("Release this run"), release, { class: "yes" }),
      run.has_results && el("a", { class: "button", href: `api/runs/${run.id}/files/report.html`, target: "_blank" }, _("Open the report")),
      run.has_log && !read_only && el("a", { class: "button", href: `api/runs/${run.id}/files/log.html`, target: "_blank" }, _("Open the log")),
      /^https?:/.test(run.prefect_url) && el("a", { class: "button", href: run.prefect_url, target: "_blank", rel: "noreferrer" }, _("Open in Prefect"))),
    el("h3", {}, _("Data contracts")), contracts(run),
    el("h3", {}, _("Stages")), stageTimes(run));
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
      attention(listing, showRun),
      el("div", { class: "cards" },
        card(_("Last published"), latest ? age(latest.published) : _("Never"), quiet(when(latest?.published))),
        card(_("Imagery"), latest?.imagery_dates?.[0] ?? (latest?.has_imagery ? _("Undated") : _("None")), quiet(_("Map: {0}", latest?.osm_date ?? "–"))),
        card(_("Coverage"), latest ? `${number(100 * latest.totals.coverage, 0)}%` : "–", quiet(_("{0} km of streets.", number(latest?.totals.street_km)) + " ", latest?.totals.trust && [_("Trust:") + " ", tag(latest.totals.trust)]))),
      el("div", { class: "pair" },
        el("div", { class: "card scroll" }, el("h2", {}, _("Runs")),
          el("table", {}, el("tr", {}, [_("Started"), _("State"), _("Took"), "km"].map((name, i) => el("th", { class: i > 1 && "number" }, name))), runs.map(row))),
        detail(runs.find((run) => run.id === chosen) ?? runs[0], listing, refresh))));
  }

  const timer = setInterval(async () => {
    const fresh = await api("runs").catch(() => listing);
    if (signal.aborted || JSON.stringify(fresh) === JSON.stringify(listing)) return;
    if (fresh.latest !== listing.latest || !fresh.runs.length) return refresh();
    listing = fresh;
    draw();
  }, 3000);
  signal.addEventListener("abort", () => clearInterval(timer));
  draw();
}
