// The controls of a looped model, and what they saved.

import { el, fill } from "./dom.js";
import { select, slider } from "./fields.js";
import { number, percent } from "./format.js";

const SHARE = { min: 0, max: 1, step: 0.01 };
const DECADES = { log: true, step: 0.25, hint: "Higher leaves sooner." };

/** The exit rules on offer, with their thresholds. The first that a model has is its default. */
const EXITS = {
  router: ["When the router says so"],
  gate: ["When the gate is sure", { ...SHARE, value: 0.5, hint: "Lower leaves sooner." }],
  margin: ["When one token leads", { ...SHARE, value: 0.9, hint: "Lower leaves sooner." }],
  entropy: ["When entropy is low", { ...DECADES, min: -2, max: 1, value: 0 }],
  delta: ["When the state settles", { ...DECADES, min: -3, max: 2, value: -1.5 }],
  kl: ["When the prediction settles", { ...DECADES, min: -5, max: 0, value: -3 }],
  none: ["Never early"],
};

export const loopsField = ({ loops }) => slider("Most loops", { min: 1, max: loops, value: loops });

export function depthFields(depth) {
  const rules = Object.keys(EXITS).filter((rule) => depth.exits.includes(rule));
  const exit = select(
    "A token leaves",
    rules.map((rule) => [rule, EXITS[rule][0]]),
  );
  const loops = loopsField(depth);
  const slot = el("div.slot");
  let threshold;

  function showThreshold() {
    const [, scale] = EXITS[exit.value];
    threshold = scale && slider("Threshold", scale);
    fill(slot, threshold?.node);
  }
  exit.input.addEventListener("change", showThreshold);
  showThreshold();

  return {
    nodes: [rules.length > 1 && exit.node, slot, loops.node],
    get value() {
      return { exit: exit.value, threshold: threshold?.value, loops: loops.value };
    },
  };
}

export function savedFigure({ core_passes: run, core_passes_saved: saved }) {
  const all = run + saved;
  return ["Compute saved", percent(all && saved / all), `${saved} of ${all} core passes`];
}

export function loopsFigure({ mean_loops: mean }, { loops }) {
  return mean !== null && ["Loops a token", number(mean), `trained with ${loops}`];
}
