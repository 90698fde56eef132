// Numbers and names, as people read them.

const formatter = (options) => new Intl.NumberFormat("en", options).format;

export const number = formatter({ maximumSignificantDigits: 3 });
export const compact = formatter({ notation: "compact" });
export const percent = formatter({ style: "percent" });

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export const duration = (seconds) =>
  seconds < 1 ? `${Math.ceil(seconds * 1000)} ms` : `${number(seconds)} s`;

/** With a capital, unless it begins with a name such as `max_tokens`. */
export const sentence = (text) =>
  text.replace(/^[a-z](?=[a-z]*(:? |$))/, (first) => first.toUpperCase());
