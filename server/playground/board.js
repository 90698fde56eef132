// Draws a Sudoku or a maze as it stood after some frames.

import { el, range } from "./dom.js";
import { shade } from "./figures.js";
import { count } from "./format.js";

const MAZE = { "#": "wall", o: "path", S: "mark", G: "mark", "?": "unknown" };

export const cellsOf = (frame) => [...frame.solution.replaceAll("\n", "")];

/** A table of a Sudoku's shape. `cell(index)` makes each `td`. */
export function sudokuTable({ size, box: [high, wide] }, label, cell) {
  function boxed(row, column) {
    const node = cell(row * size + column);
    node.classList.toggle("box-top", row % high === 0);
    node.classList.toggle("box-left", column % wide === 0);
    return node;
  }
  const rows = range(size).map((row) =>
    el(
      "tr",
      {},
      range(size).map((at) => boxed(row, at)),
    ),
  );
  return el("table.sudoku", { "aria-label": label, "--size": size }, el("tbody", {}, rows));
}

/** The grid and a verdict, after `position` of `frames`. Colours are spread over `most` frames. */
export function board(puzzle, givens, frames, position, most) {
  const seen = frames.slice(0, position);
  const history = [givens, ...seen.map(cellsOf)];
  const cells = history.at(-1);
  const clashing = puzzle.task === "sudoku" ? clashes(puzzle, givens, cells) : new Set();

  function digit(index) {
    if (cells[index] === "." && !clashing.has(index)) return el("td");
    const since = history.findLastIndex((earlier) => earlier[index] !== cells[index]) + 1;
    const node = since ? el("td", shade(since, most)) : el("td.given");
    node.classList.toggle("fresh", since === position && position < frames.length && since > 0);
    node.append(el(clashing.has(index) ? "s" : "span", {}, cells[index]));
    return node;
  }

  const grid = puzzle.task === "sudoku" ? sudokuTable(puzzle, "Grid", digit) : maze(puzzle, cells);
  return [grid, verdict(seen.at(-1), cells, clashing)];
}

function maze({ size }, cells) {
  const label = `Maze, with ${count(cells.filter((cell) => cell === "o").length, "cell")} of path`;
  const square = (cell) => el("i", { class: MAZE[cell] }, "SG?".includes(cell) && cell);
  return el("div.maze", { role: "img", "aria-label": label, "--size": size }, cells.map(square));
}

/** The model's cells that replace a given, or repeat a digit in a row, a column or a box. */
function clashes({ size, box: [high, wide] }, givens, cells) {
  const units = cells.map((_, index) => {
    const [row, column] = [Math.floor(index / size), index % size];
    return [row, column, `${Math.floor(row / high)} ${Math.floor(column / wide)}`];
  });
  const meet = (a, b) => a !== b && units[a].some((unit, kind) => unit === units[b][kind]);
  const repeats = (index) => cells.some((cell, at) => cell === cells[index] && meet(index, at));
  const isWrong = (index) =>
    givens[index] === "." ? cells[index] !== "." && repeats(index) : givens[index] !== cells[index];
  return new Set(range(cells.length).filter(isWrong));
}

function verdict(frame, cells, clashing) {
  const blanks = cells.filter((cell) => cell === ".").length;
  if (frame?.valid) return el("p.verdict.good", {}, "Solved");
  if (clashing.size) return el("p.verdict.bad", {}, `${count(clashing.size, "cell")} in conflict`);
  if (blanks) return el("p.verdict", {}, `${count(blanks, "cell")} to fill`);
  return frame ? el("p.verdict.bad", {}, "Not solved") : el("p.verdict", {}, "The puzzle");
}
