// What every kind of model shares: the form, one run at a time, its errors and its curl.
//
// A view is `{ input, fields, stage, run }`. `input` is the field that examples go into, and
// `run({ send, signal })` draws a reply on `stage`, from the events that `send(path, body)` yields.
// `signal` is aborted when the run is over, however it ends.

import { events } from "./api.js";
import { curlPanel } from "./curl.js";
import { el, fill } from "./dom.js";
import { examples } from "./examples.js";
import { sentence } from "./format.js";
import { isBuiltIn } from "./models.js";

export function workbench(model, view, askForKey) {
  let running = null;
  let seed = null;

  const curl = curlPanel();
  const alert = el("p.error", { role: "alert" });
  const status = el("span.status", { role: "status" });
  const start = el("button.primary", { title: "Ctrl + Enter" }, "Run");
  const halt = el("button", { type: "button", hidden: true, onclick: stop }, "Stop");
  const result = el("section.result", { "aria-label": "Result" }, alert, view.stage);
  const offered = examples(model);
  const form = el(
    "form.controls",
    { onsubmit, onchange, onkeydown, "aria-label": "Request" },
    view.input.node,
    el("div.examples", { role: "group", "aria-label": "Examples" }, offered.map(exampleButton)),
    el("div.actions", {}, start, halt, status),
    el("div.settings", {}, view.fields),
  );

  function exampleButton({ name, text }) {
    function onclick() {
      view.input.set(text);
      form.requestSubmit();
    }
    return el("button.example", { type: "button", onclick }, name);
  }

  function onsubmit(event) {
    event.preventDefault();
    seed = Math.floor(Math.random() * 10_000);
    run();
    // On a phone it is below the form.
    const isLow = result.getBoundingClientRect().top > innerHeight / 2;
    if (isLow) result.scrollIntoView({ block: "nearest" });
  }

  /** A setting runs again with the same seed, so that the difference is the setting's alone. */
  function onchange({ target }) {
    if (seed !== null && target.matches(".live") && form.checkValidity()) run();
  }

  function onkeydown(event) {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    form.requestSubmit();
  }

  async function run() {
    running?.abort();
    const { signal } = (running = new AbortController());
    function send(path, fields) {
      const body = { model: model.id, ...fields, seed, stream: true };
      curl.add(path, body);
      return events(path, body, signal);
    }
    curl.clear();
    report("Running…");
    fill(alert);
    view.stage.hidden = false;
    try {
      await view.run({ send, signal });
      if (!signal.aborted) finish("Done");
    } catch (error) {
      if (signal.aborted) return;
      finish("Failed");
      if (error.status === 401) return askForKey();
      fill(alert, sentence(error.message));
      // A refusal has drawn nothing, but a reply that broke off is worth keeping.
      view.stage.hidden = Boolean(error.status);
      view.input.blame?.(error.message);
    }
  }

  /** Hanging up is what cancels a request, and the other of a pair if one has failed. */
  function finish(outcome) {
    running?.abort();
    running = null;
    report(outcome);
  }

  function stop() {
    finish("Stopped");
  }

  function report(words) {
    fill(status, words);
    if (!running && document.activeElement === halt) start.focus();
    halt.hidden = !running;
    // The page would jump if the result shrank and grew again.
    result.style.minHeight = running ? `${result.offsetHeight}px` : "";
    result.ariaBusy = Boolean(running);
  }

  view.input.set(offered[0]?.text ?? "");
  // Only the toys run unasked: another model may be costly.
  if (isBuiltIn(model)) {
    seed = 0;
    run();
  }
  return { node: el("div.workbench", {}, form, result, curl.node), stop };
}
