// Run again: the button in the header, and the strip under it that follows a run from any view.
import { api, bar, button, el, fill, toast } from "./dom.js";

const [WHILE_RUNNING_MS, WHILE_IDLE_MS] = [700, 4000];
const USUAL_STAGES = 22; // for the bar of a first run, which has no earlier one to go by
const ENDINGS = {
  published: "The run is published. The figures now count the corrections and the audit.",
  held: "The run is held, because its figures have moved far from the last run's.",
  cancelled: "The run was cancelled. The figures are as they were.",
  failed: "The run failed.",
};
const again = document.getElementById("again");
const strip = document.getElementById("job");

export function progress({ name, done, parts, seconds_left }) {
  const left = seconds_left < 90 ? `${seconds_left} s` : `${Math.round(seconds_left / 60)} min`;
  return `${name}, ${done} of ${parts}${done ? `, about ${left} left` : ""}`;
}

// `refresh` draws the page again with the newest run. It is not called under somebody who is editing.
export function followRuns(refresh, isEditing) {
  const [words, filled] = [el("span"), el("div", { class: "grow" })];
  const cancel = button("Cancel", () => act("job/cancel"), { class: "no" });
  let [timer, wasRunning] = [null, false];

  function drawRunning(job) {
    const share = (job.stages_done + (job.step ? job.step.done / job.step.parts : 0)) / (job.stages_before || USUAL_STAGES);
    fill(words, `Running: ${job.step ? progress(job.step) : job.stage ?? (job.stages_done ? "publishing" : "starting")}`);
    fill(filled, bar(Math.min(98, Math.max(2, 100 * share))));
    cancel.hidden = !job.can_cancel;
    if (!strip.contains(words)) fill(strip, words, filled, cancel);
    strip.className = "running";
  }

  function drawEnded({ state, message }) {
    const close = button("Close", () => (strip.hidden = true));
    const showNew = () => { strip.hidden = true; refresh(); };
    const next = state === "published" ? isEditing() && button("Show it", showNew, { class: "yes" }) : state !== "cancelled" && el("a", { href: "#monitor" }, "See Monitor");
    fill(strip, el("span", { class: "grow" }, ENDINGS[state] ?? ENDINGS.failed, state === "failed" && ` ${message ?? ""}`), next, close);
    strip.className = state;
    if (!isEditing()) refresh();
  }

  function draw(job) {
    again.disabled = job.running;
    if (job.running) drawRunning(job);
    else if (wasRunning && job.ended) drawEnded(job.ended);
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
    }
  }

  again.addEventListener("click", () => act("job"));
  again.hidden = false;
  watch();
}
