// Labelled controls. Each is `{ node, input, value }`, where `value` is what a request takes.

import { el, fill, newId } from "./dom.js";

function field(label, input, { hint, readout, read }) {
  input.id = newId();
  const note = hint && el("p.hint", { id: newId() }, hint);
  if (note) input.setAttribute("aria-describedby", note.id);
  const heading = el("div.label", {}, el("label", { for: input.id }, label), readout);
  return {
    node: el("div.field", {}, heading, input, note),
    input,
    get value() {
      return read();
    },
  };
}

/**
 * With `log`, the bounds, the step and the first value are powers of ten. With `auto`, the lowest
 * position has no value, which leaves the setting to the server.
 */
export function slider(label, { min, max, step = 1, value, log, auto, hint }) {
  const input = el("input.live", { type: "range", min, max, step, value, oninput: show });
  const readout = el("span.readout", { "aria-hidden": "true" });
  function read() {
    if (auto && input.valueAsNumber === min) return undefined;
    return log ? Number((10 ** input.value).toPrecision(1)) : input.valueAsNumber;
  }
  function show() {
    const text = read() ?? "auto";
    fill(readout, text);
    input.setAttribute("aria-valuetext", text);
  }
  show();
  return field(label, input, { hint, readout, read });
}

/** `options` are pairs of a value and its name. */
export function select(label, options, value = options[0][0]) {
  const option = ([key, name]) => el("option", { value: key, selected: key === value }, name);
  const input = el("select.live", {}, options.map(option));
  return field(label, input, { read: () => input.value });
}

export function toggle(label, checked) {
  const input = el("input.live", { type: "checkbox", checked });
  const toggle = field(label, input, { read: () => input.checked });
  toggle.node.classList.add("toggle");
  return toggle;
}

export function textBox(label, { rows, hint }) {
  const plain = { required: true, spellcheck: "false", autocapitalize: "off", autocomplete: "off" };
  const input = rows > 1 ? el("textarea", { rows, ...plain }) : el("input", plain);
  const box = field(label, input, { hint, read: () => input.value });
  box.set = (text) => (input.value = text);
  return box;
}
