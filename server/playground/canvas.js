// A diffusion model's canvas as text: what was given, and masks that turn into tokens.

import { call } from "./api.js";
import { el, range } from "./dom.js";
import { shade, tokenBox } from "./figures.js";
import { messages, promptFields } from "./prompt.js";

/** A run of blanks, each of which is one token. */
const GAP = /(_{3,}(?: _{3,})*)/;

export function textMedium(model) {
  const { infills } = model.diffusion;
  const { prompt, chat, length, temperature } = promptFields(model, {
    length: "Canvas length",
    usual: 32,
    hint: infills && "It continues the text, or fills in each ___ with a token.",
  });

  /** The fields that lay a canvas out, and its parts: texts, and the lengths of gaps. */
  async function layout(signal) {
    const [text, gap] = [prompt.value, length.value];
    if (infills && GAP.test(text)) {
      const part = (piece, index) => (index % 2 ? piece.split(" ").length : piece);
      const template = text.split(GAP).map(part).filter(Boolean);
      return [{ template }, template];
    }
    if (!chat.value) return [{ prompt: text, max_tokens: gap }, [text, gap]];
    // Only /generate reports reveals, and it takes no messages.
    const { tokens } = await call(
      "tokenize",
      { model: model.id, messages: messages(text) },
      signal,
    );
    return [{ prompt: tokens, max_tokens: gap }, [gap]];
  }

  async function prepare(signal) {
    const [fields, parts] = await layout(signal);
    return (send, settings) => {
      const body = { ...fields, temperature: temperature.value, ...settings, reveals: true };
      return canvas(parts, send("generate", body), !fields.template);
    };
  }

  const fields = [chat.node, length.node, temperature.node];
  return { unit: "token", input: prompt, fields, prepare };
}

function canvas(parts, events, mayEnd) {
  // Only its length is kept, since each token knows its step.
  const frames = [];
  const tokens = [];
  let [reply, hasEnded] = ["", false];

  function take({ reveals, text, finish_reason: reason }) {
    for (const reveal of reveals) {
      tokens[reveal.index] = reveal;
      frames.length = Math.max(frames.length, reveal.step + 1);
    }
    reply += text;
    hasEnded ||= Boolean(reason);
  }

  function draw(position, most) {
    let next = 0;
    function slot() {
      const token = tokens[next++];
      if (!token || token.step >= position)
        return el("span.mask", { role: "img", "aria-label": "blank" });
      const isFresh = token.step + 1 === position && position < frames.length;
      return tokenBox(token.text, { ...shade(token.step + 1, most), class: isFresh && "fresh" });
    }
    const show = (part) =>
      typeof part === "string" ? el("span.given", {}, part) : range(part).map(slot);
    // The canvas also has end tokens, and characters in pieces.
    const differs = mayEnd && reply !== tokens.map((token) => token.text).join("");
    const isLast = hasEnded && position >= frames.length;
    return [
      el("p.output", { dir: "auto" }, parts.map(show)),
      isLast && differs && el("p.reply", {}, el("b", {}, "As text "), el("bdi", {}, reply)),
    ];
  }

  return { frames, events, take, draw };
}
