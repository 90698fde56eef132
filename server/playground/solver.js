// Recursive solvers: the grid after each segment, and how sure the halt head is of it.

import { board } from "./board.js";
import { savedFigure } from "./depth.js";
import { el, fill, range } from "./dom.js";
import { puzzleEditor } from "./editor.js";
import { slider, toggle } from "./fields.js";
import { figures, legend, stopwatch } from "./figures.js";
import { percent } from "./format.js";
import { isBuiltIn } from "./models.js";
import { player } from "./player.js";

export function solverView(model) {
  const { puzzle, solver: usual } = model;
  const editor = puzzleEditor(puzzle);
  const upTo = (most, value) => ({ min: 1, max: Math.max(most, value), value });
  const settings = {
    segments: slider("Most segments", upTo(64, usual.segments)),
    noise: slider("Noise", { ...upTo(1, usual.noise), min: 0, step: 0.01 }),
    // Particles take the place of these two.
    ...(!usual.particles && {
      restarts: slider("Restarts", upTo(16, usual.restarts)),
      halt: toggle("Stop when the halt head is sure", usual.halt || isBuiltIn(model)),
    }),
  };
  const stage = el("div.stage", {}, el("p.empty", {}, "The grid will settle here."));

  async function run({ send, signal }) {
    const values = Object.entries(settings).map(([name, field]) => [name, field.value]);
    const body = { puzzle: editor.value, ...Object.fromEntries(values), trace: true };
    const givens = editor.cells();
    // The frames of each restart. The first is shown until the reply says which was chosen.
    const restarts = range(body.restarts ?? 1).map(() => []);
    let [frames] = restarts;

    const [pane, aside] = [el("div.pane"), el("div.pane")];
    const film = player("segment", signal, (position) => {
      fill(pane, board(puzzle, givens, frames, position, frames.length));
      fill(aside, haltChart(frames, position, body.segments));
      if (puzzle.task === "sudoku" && frames.length > 1) {
        aside.append(legend("Segment in which a cell settled", frames.length));
      }
    });
    fill(stage, el("div.panes", {}, pane, aside), film.node);
    film.setLength(0);

    const speed = stopwatch("Segments/s");
    for await (const event of send("v1/solve", body)) {
      if (event.object === "solution") {
        const { compute, trace } = event;
        const chosen = restarts.length > 1 && [
          "Chosen restart",
          trace.chosen + 1,
          `of ${restarts.length}`,
        ];
        if (chosen) frames = restarts[trace.chosen];
        stage.append(figures(savedFigure(compute), chosen, speed(compute.segments)));
      } else {
        restarts[event.trajectory].push(event);
        if (event.trajectory > 0) continue;
      }
      film.setLength(frames.length);
    }
  }

  return { input: editor, fields: Object.values(settings).map((field) => field.node), stage, run };
}

/** It has a place for each segment that was allowed, so those that halting saved stay empty. */
function haltChart(frames, position, segments) {
  if (frames[0]?.halt_logit == null) return null;
  const beliefs = frames.map((frame) => 1 / (1 + Math.exp(-frame.halt_logit)));
  const bar = (index) => el("i", { "--share": index < position ? beliefs[index] : 0 });
  return el(
    "figure.halt",
    {},
    el("figcaption", {}, "Halt head", el("b", {}, position ? percent(beliefs[position - 1]) : "–")),
    el("div", { "aria-hidden": "true" }, range(segments).map(bar)),
    el("p.hint", {}, "How sure the model is of its own grid, after each segment."),
  );
}
