// Masked diffusion: one canvas for each of two policies, filling in side by side.
//
// A medium is a Sudoku or a text. Its `begin` starts one canvas, and returns
// `{ frames, events, take(event), draw(position, most) }`, where `take` adds to `frames`.

import { board } from "./board.js";
import { textMedium } from "./canvas.js";
import { loopsField } from "./depth.js";
import { el, fill } from "./dom.js";
import { puzzleEditor } from "./editor.js";
import { select, slider } from "./fields.js";
import { figures, legend, stopwatch } from "./figures.js";
import { sentence } from "./format.js";
import { player } from "./player.js";

const nameOf = (policy) => sentence(policy.replaceAll("_", " "));

export function diffusionView(model) {
  const medium = model.puzzle ? puzzleMedium(model) : textMedium(model);
  const policies = model.diffusion.policies.map((policy) => [policy, nameOf(policy)]);
  const choices = [
    select("Policy", policies),
    select("Beside it", [["", "Nothing"], ...policies], "left_to_right"),
  ];
  // A text starts at the server's own pace, which may be a confidence threshold or a preset's.
  const paces = model.puzzle ? { min: 1, value: 1 } : { min: 0, value: 0, auto: true };
  const pace = slider(`${sentence(medium.unit)}s a step`, { ...paces, max: 16 });
  const loops = model.depth && loopsField(model.depth);
  const stage = el("div.stage", {}, el("p.empty", {}, "The canvas will fill in here."));

  async function run({ send, signal }) {
    const begin = await medium.prepare(signal);
    const chosen = choices.map((choice) => choice.value).filter(Boolean);
    const sides = chosen.map((policy) => ({
      ...begin(send, {
        diffusion: { policy, tokens_per_step: pace.value },
        depth: loops && { loops: loops.value },
      }),
      title: nameOf(policy),
      picture: el("div.picture"),
      summary: el("div"),
    }));
    const steps = () => Math.max(...sides.map((side) => side.frames.length));

    const key = el("div");
    const film = player("step", signal, (position) => {
      sides.forEach((side) => fill(side.picture, side.draw(position, steps())));
      fill(key, steps() > 1 && legend(`Step that filled each ${medium.unit}`, steps()));
    });
    const pane = ({ title, picture, summary }) =>
      el("section.pane", { "aria-label": title }, el("h2", {}, title), picture, summary);
    fill(stage, el("div.panes", {}, sides.map(pane)), film.node, key);
    film.setLength(0);

    async function follow(side) {
      const speed = stopwatch("Tokens/s");
      for await (const event of side.events) {
        side.take(event);
        film.setLength(steps());
        if (!event.compute) continue;
        const tokens = event.usage?.completion_tokens ?? side.blanks;
        fill(side.summary, figures(["Passes", event.compute.forward_passes], speed(tokens)));
      }
    }
    await Promise.all(sides.map(follow));
  }

  const pair = el(
    "div.pair",
    {},
    choices.map((choice) => choice.node),
  );
  const fields = [pair, pace.node, loops?.node, medium.fields];
  return { input: medium.input, fields, stage, run };
}

function puzzleMedium({ puzzle }) {
  const input = puzzleEditor(puzzle);
  function begin(send, settings) {
    const [givens, frames] = [input.cells(), []];
    return {
      frames,
      blanks: givens.filter((cell) => cell === ".").length,
      events: send("v1/solve", { puzzle: input.value, ...settings }),
      take(event) {
        // A grid with no blanks takes no step, so its verdict is the reply's.
        if (event.object !== "solution" || !frames.length) frames.push(event);
      },
      draw: (position, most) => board(puzzle, givens, frames, position, most),
    };
  }
  return { unit: "cell", input, prepare: () => begin };
}
