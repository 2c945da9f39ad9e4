// Run again: the button in the header, and the strip under it that follows a run from any view.
import { withLinks } from "./advice.js";
import { api, bar, button, el, fill, toast } from "./dom.js";
import { _ } from "./words.js";

const [WHILE_RUNNING_MS, WHILE_IDLE_MS] = [700, 4000];
const USUAL_STAGES = 22; // for the bar of a first run, which has no earlier one to go by
const ENDINGS = {
  published: _("The run is published. The figures now count the corrections and the audit."),
  behind: _("The run is published. It does not count what reviewers did while it ran: run again for that."),
  held: _("The run is held, because its figures have moved far from the last run's."),
  cancelled: _("The run was cancelled. The figures are as they were."),
  failed: _("The run failed."),
};
const again = document.getElementById("again");
const strip = document.getElementById("job");

export function progress({ name, done, parts, seconds_left }) {
  const left = seconds_left < 90 ? `${seconds_left} s` : `${Math.round(seconds_left / 60)} min`;
  return done ? _("{0}, {1} of {2}, about {3} left", name, done, parts, left) : _("{0}, {1} of {2}", name, done, parts);
}

// `refresh` draws the page again with the newest run. It is not called under somebody who is editing.
export function followRuns(refresh, isEditing) {
  const [words, filled] = [el("span"), el("div", { class: "grow" })];
  const cancel = button(_("Cancel"), () => act("job/cancel"), { class: "no" });
  let [timer, wasRunning, shownState] = [null, false, null];

  function drawRunning(job) {
    const share = (job.stages_done + (job.step ? job.step.done / job.step.parts : 0)) / (job.stages_before || USUAL_STAGES);
    fill(words, _("Running: {0}", job.step ? progress(job.step) : job.stage ?? "…"));
    fill(filled, bar(Math.min(98, Math.max(2, 100 * share))));
    cancel.hidden = !job.can_cancel;
    if (!strip.contains(words)) fill(strip, words, filled, cancel);
    strip.className = "running";
  }

  function drawEnded({ state, message, uncounted }) {
    shownState = state;
    const close = button(_("Close"), () => (strip.hidden = true));
    const showNew = () => { strip.hidden = true; refresh(); };
    const next = state === "published" ? isEditing() && button(_("Show it"), showNew, { class: "yes" }) : state !== "cancelled" && el("a", { href: "#monitor" }, _("See Monitor"));
    fill(strip, el("span", { class: "grow" }, ENDINGS[state === "published" && uncounted ? "behind" : state] ?? ENDINGS.failed, state === "failed" && [" ", withLinks(message ?? "")]), next, close);
    strip.className = state;
    if (!isEditing()) refresh();
  }

  function draw(job) {
    again.disabled = job.running;
    if (job.running) drawRunning(job);
    else if (job.ended && (wasRunning || (!strip.hidden && job.ended.state !== shownState))) drawEnded(job.ended);
    if (job.running || wasRunning) strip.hidden = !job.running && !job.ended;
    wasRunning = job.running;
    clearTimeout(timer);
    timer = setTimeout(watch, job.running ? WHILE_RUNNING_MS : WHILE_IDLE_MS);
  }

  async function watch() {
    try {
      draw(await api("job"));
    } catch {
      timer = setTimeout(watch, WHILE_IDLE_MS); // the server may be restarting
    }
  }

  async function act(path) {
    again.disabled = true;
    again.blur();
    try {
      draw(await api(path, {}));
    } catch (error) {
      toast(error.message);
      await watch();
      if (!isEditing()) refresh();
    }
  }

  document.addEventListener("released", watch);
  again.addEventListener("click", () => act("job"));
  again.hidden = false;
  watch();
}
