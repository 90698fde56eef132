// What stands beside an answer: its numbers, and the key to its colours.

import { el } from "./dom.js";
import { duration, number } from "./format.js";

/** Each figure is a name, a value and perhaps a remark. */
export function figures(...list) {
  const figure = ([name, value, remark]) =>
    el("div", {}, el("dt", {}, name), el("dd", {}, el("b", {}, value), el("small", {}, remark)));
  return el("dl.figures", {}, list.filter(Boolean).map(figure));
}

/** Starts a clock, and returns what makes a figure of so many things done since. */
export function stopwatch(name) {
  const began = performance.now();
  return (done) => {
    const seconds = Math.max(performance.now() - began, 1) / 1000;
    return [name, number(done / seconds), `${done} in ${duration(seconds)}`];
  };
}

/** Attributes that colour an element by its place from 1 to `most`, and print that place on it. */
export function shade(level, most) {
  const share = most > 1 ? Math.min((level - 1) / (most - 1), 1) : 0;
  return { "data-level": level, "--share": share };
}

/** A token's box, and the line breaks that end it, which must stand outside to break the line. */
export function tokenBox(text, attributes) {
  const [, word, breaks] = /^(.*?)(\n*)$/s.exec(text);
  return [el("span.token", attributes, word), breaks];
}

export function legend(words, most) {
  return el("p.legend", {}, words, el("span", {}, "1", el("i"), most));
}
