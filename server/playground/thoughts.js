// A latent model's thoughts, as its head reads them.

import { el } from "./dom.js";
import { slider } from "./fields.js";
import { percent } from "./format.js";
import { takesQuestions } from "./models.js";

export function stepsField(model) {
  const { steps, step_limit: limit } = model.latent;
  const min = takesQuestions(model) ? 0 : 1;
  const max = Math.min(limit, Math.max(16, 2 * steps));
  return slider("Latent steps", { min, max, value: steps });
}

export function thoughtsPanel() {
  const list = el("ol.thoughts", { tabindex: 0, "aria-label": "Thoughts" });
  const caution =
    "A hint, not a transcript: a thought is a vector, and these are only the tokens that the " +
    "model would have written in its place.";
  const node = el(
    "div",
    { hidden: true },
    el("h2", {}, "Thoughts"),
    el("p.hint", {}, caution),
    list,
  );

  /** Adds the thoughts that came after so many tokens. */
  function add(thoughts, tokens) {
    for (const { hint } of thoughts) {
      const place = tokens > 0 && el("small", {}, `after token ${tokens}`);
      const heading = el("h3", {}, `Thought ${list.childElementCount + 1}`, place);
      list.append(el("li", {}, heading, hint.map(guess)));
      node.hidden = false;
    }
  }
  return { node, add };
}

function guess({ token, probability }) {
  const visible = token.replaceAll(" ", "␣").replaceAll("\n", "↵").replaceAll("\t", "⇥");
  const share = probability < 0.005 ? "<1%" : percent(probability);
  return el("p", { "--share": probability }, el("bdi", {}, visible), el("span", {}, share));
}
