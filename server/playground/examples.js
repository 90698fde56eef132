// Something to click, for any model. The first example is there when the page opens.

import { range } from "./dom.js";
import { isAdder, takesQuestions } from "./models.js";

const SUMS = ["687+945=", "387+56=", "505+495="];

/** By size. Each has one solution. */
const SUDOKUS = {
  4: {
    Hard: "..2. 2... ...4 4.3.",
    Another: ".4.1 1... 4... .3..",
    Easy: ".2.4 .41. 4..1 214.",
  },
  6: {
    Hard: "....5. .63... .1.... 6...2. ..42.5 ......",
    Another: "....5. .6.1.4 1....3 ...2.. ..2... 3....5",
    Easy: "....35 5.12.. 65..1. 1..6.3 ..2.64 ..53..",
  },
  9: {
    Easy: "53..7.... 6..195... .98....6. 8...6...3 4..8.3..1 7...2...6 .6....28. ...419..5 ....8..79",
  },
};

const QUESTIONS = {
  Pens: "A pen costs 3 dollars. What do 14 pens cost?",
  Trains: "A train travels 60 miles in an hour. How far does it go in 2 and a half hours?",
};
const REQUESTS = {
  Explain: "Why is the sky blue? Answer in two sentences.",
  Poem: "Write four lines about the sea.",
};
const OPENINGS = {
  Story: "Once upon a time, in a town by the sea,",
  Fact: "The largest planet in the solar system is",
};
const GAPS = { Gaps: "She opened the ___ and ___ into the ___." };

export function examples(model) {
  return Object.entries(texts(model)).map(([name, text]) => ({ name, text }));
}

function texts(model) {
  if (isAdder(model)) return Object.fromEntries(SUMS.map((sum) => [sum, sum]));
  if (model.puzzle?.task === "maze") return { "A maze": maze(model.puzzle.size) };
  if (model.puzzle) return SUDOKUS[model.puzzle.size] ?? {};
  if (takesQuestions(model)) return QUESTIONS;
  const gaps = model.diffusion?.infills && GAPS;
  return model.chat ? { ...REQUESTS, ...gaps } : { ...gaps, ...OPENINGS };
}

/** A maze with one way through, dug depth first between the cells of even row and column. */
function maze(size) {
  const rows = range(size).map(() => Array(size).fill("#"));
  const ways = [
    [0, 1],
    [1, 0],
    [0, -1],
    [-1, 0],
  ];
  let state = 1;
  function dig(row, column) {
    rows[row][column] = ".";
    state = (state * 48271) % 0x7fffffff;
    const first = state % ways.length;
    for (const [down, right] of [...ways.slice(first), ...ways.slice(0, first)]) {
      if (rows[row + 2 * down]?.[column + 2 * right] !== "#") continue;
      rows[row + down][column + right] = ".";
      dig(row + 2 * down, column + 2 * right);
    }
  }
  dig(0, 0);
  const last = size - 1 - ((size - 1) % 2);
  [rows[0][0], rows[last][last]] = ["S", "G"];
  return rows.map((row) => row.join("")).join("\n");
}
