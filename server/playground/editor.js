// Where a puzzle is typed or pasted. An editor is a field with `cells`, a character for each.

import { sudokuTable } from "./board.js";
import { el, fill, range } from "./dom.js";
import { textBox } from "./fields.js";
import { count } from "./format.js";

export const puzzleEditor = (puzzle) => (puzzle.task === "maze" ? maze : sudoku)(puzzle);

function sudoku(puzzle) {
  const { size } = puzzle;
  const isDigit = (char) => char >= "1" && char <= String(size);
  const inputs = range(size * size).map(cell);
  const alert = el("p.error", { role: "alert" });
  const cells = () => inputs.map((input) => input.value || ".");

  function cell(index) {
    const moves = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -size, ArrowDown: size };
    const input = el("input", {
      "aria-label": `Row ${Math.floor(index / size) + 1}, column ${(index % size) + 1}`,
      inputmode: "numeric",
      autocomplete: "off",
      tabindex: index ? -1 : 0,
      // The grid is one stop for Tab, and arrows move within it.
      onfocus() {
        inputs.forEach((other) => (other.tabIndex = other === input ? 0 : -1));
        input.select();
      },
      onkeydown(event) {
        const move = event.key === "Backspace" && !input.value ? -1 : moves[event.key];
        if (!move) return;
        event.preventDefault();
        inputs[index + move]?.focus();
      },
      oninput({ data }) {
        const char = (data ?? input.value).slice(-1);
        forgive();
        input.value = isDigit(char) ? char : "";
        if (isDigit(char) || /[.0_ ]/.test(char)) inputs[index + 1]?.focus();
        else if (char) fill(alert, `A cell takes a digit from 1 to ${size}.`);
      },
      onpaste(event) {
        const text = event.clipboardData.getData("text");
        if (text.length === 1) return;
        event.preventDefault();
        set(text);
      },
    });
    return input;
  }

  function set(text) {
    const read = readSudoku(text, size);
    const stray = read.find((char) => char !== "." && !isDigit(char));
    forgive();
    if (read.length !== inputs.length) {
      fill(alert, `That has ${count(read.length, "cell")}, but this grid has ${inputs.length}.`);
    } else if (stray) {
      fill(alert, `That has a ${stray}, but the digits here go from 1 to ${size}.`);
    } else {
      inputs.forEach((input, index) => (input.value = isDigit(read[index]) ? read[index] : ""));
    }
  }

  function forgive() {
    fill(alert);
    inputs.forEach((input) => (input.ariaInvalid = null));
  }

  const onclick = () => set(".".repeat(inputs.length));
  const clear = el("button.quiet", { type: "button", onclick }, "Clear");
  return {
    node: el(
      "div.field",
      {},
      el("div.label", {}, "Puzzle", clear),
      sudokuTable(puzzle, "Puzzle", (index) => el("td", {}, inputs[index])),
      el("p.hint", {}, "Type digits, or paste a whole grid."),
      alert,
    ),
    set,
    cells,
    get value() {
      return range(size)
        .map((row) =>
          cells()
            .join("")
            .slice(row * size, (row + 1) * size),
        )
        .join(" ");
    },
    /** Marks the cell that the server's refusal names. */
    blame(message) {
      const [, row, column] = /row (\d+), column (\d+)/.exec(message) ?? [];
      if (row) inputs[(row - 1) * size + (column - 1)].ariaInvalid = true;
    },
  };
}

/** Digits and dots, from one line, rows with box lines, or a spreadsheet's cells. */
function readSudoku(text, size) {
  const lines = text.split(/\r?\n/).filter((line) => !line.includes("--") || /\d/.test(line));
  return lines.flatMap((line) => {
    const fields = line.split(/[\t,;]/).map((field) => field.trim() || ".");
    const isTable = fields.length === size && fields.every((field) => field.length === 1);
    return (isTable ? fields.join("") : line).replace(/[0_·]/g, ".").match(/[\p{L}\d.]/gu) ?? [];
  });
}

/** A maze has too many cells to visit one by one, so it is edited as text. The server reads it. */
function maze({ size }) {
  const hint = `${size} rows of ${size}: # is a wall, a dot is open, S is the start and G the goal.`;
  const box = textBox("Maze", { rows: Math.max(size, 2), hint });
  box.input.classList.add("plan");
  box.input.style.setProperty("--size", size);
  box.input.wrap = "off";
  box.cells = () => {
    const rows = box.value.replaceAll(".", " ").split("\n");
    return range(size).flatMap((row) => range(size).map((column) => rows[row]?.[column] ?? " "));
  };
  return box;
}
