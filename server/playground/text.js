// Models that write from left to right: plain, looped and latent.

import { depthFields, loopsFigure, savedFigure } from "./depth.js";
import { el, fill } from "./dom.js";
import { figures, legend, shade, stopwatch, tokenBox } from "./figures.js";
import { isAdder, takesQuestions } from "./models.js";
import { messages, promptFields } from "./prompt.js";
import { stepsField, thoughtsPanel } from "./thoughts.js";

export function textView(model) {
  const { prompt, chat, length, temperature } = promptFields(model, {
    length: "Most tokens",
    usual: isAdder(model) ? 8 : 96,
  });
  const depth = model.depth && depthFields(model.depth);
  const steps = model.latent && stepsField(model);
  const sampling = [length.node, temperature.node];
  const stage = el("div.stage", {}, el("p.empty", {}, "The reply will appear here."));

  async function run({ send }) {
    const body = {
      max_tokens: length.value,
      temperature: temperature.value,
      depth: depth?.value,
      latent: steps && { steps: steps.value },
      trace: true,
    };
    const chunks = chat.value
      ? send("v1/chat/completions", { messages: messages(prompt.value), ...body })
      : send("generate", { prompt: prompt.value, ...body });

    const echo = !chat.value && !takesQuestions(model) && el("span.given", {}, prompt.value);
    const output = el("p.output", { dir: "auto", class: isAdder(model) && "large" }, echo);
    const thoughts = model.latent && thoughtsPanel();
    const key = depth && legend("Loops that each token ran", model.depth.loops);
    fill(stage, thoughts?.node, thoughts && el("h2", {}, "Answer"), output, key);

    const speed = stopwatch("Tokens/s");
    let [tokens, silent] = [0, false];
    for await (const chunk of chunks) {
      const { text, isReasoning, trace, reason } = read(chunk);
      trace.loops.forEach((loops, at) => {
        thoughts?.add(trace.thoughts?.[at] ?? [], tokens);
        tokens += 1;
        // Text that was held back comes with the token that completes it.
        const own = at === trace.loops.length - 1 ? text : "";
        const [box, breaks] = tokenBox(own, depth && rungs(loops, model.depth.loops));
        box.classList.toggle("reasoning", isReasoning);
        output.append(box, breaks);
        silent = !own && box;
      });
      if (!trace.loops.length) output.append(text);
      if (reason === "stop" && silent) silent.classList.add("end");
      if (reason === "length") output.after(el("p.hint", {}, "It ran out of tokens."));
      if (reason && isAdder(model)) output.after(checkSum(output.textContent));
      if (chunk.compute) stage.append(summary(chunk.compute, speed(tokens)));
    }
  }

  function summary(compute, speed) {
    return figures(
      depth && savedFigure(compute),
      depth && loopsFigure(compute, model.depth),
      steps && ["Latent steps", compute.latent_steps],
      speed,
    );
  }

  const more = (depth || steps) && el("details", {}, el("summary", {}, "Sampling"), sampling);
  const fields = [chat.node, depth?.nodes, steps?.node, more ?? sampling];
  return { input: prompt, fields, stage, run };
}

/** A chunk of either route. */
function read(chunk) {
  const { text, delta, trace, finish_reason: reason } = chunk.choices?.[0] ?? chunk;
  return {
    text: text ?? (delta.reasoning ?? "") + (delta.content ?? ""),
    isReasoning: Boolean(delta?.reasoning),
    trace: trace ?? { loops: [] },
    reason,
  };
}

const rungs = (loops, most) => ({ ...shade(loops, most), "--level": loops, "--most": most });

/** Leaving too early can cost the adder a carry, and that should not pass unseen. */
function checkSum(text) {
  const [, a, b, answer] = /^(\d+)\+(\d+)=(\d*)$/.exec(text.replaceAll(" ", "")) ?? [];
  if (!a) return el("p.verdict", {}, "It knows only sums such as 387+56=");
  const sum = String(BigInt(a) + BigInt(b));
  if (answer === sum) return el("p.verdict.good", {}, "Right");
  return el("p.verdict.bad", {}, `Wrong: the sum is ${sum}`);
}
