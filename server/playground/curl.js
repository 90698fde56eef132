// The requests of a run, as commands for a POSIX shell.

import { hasKey, url } from "./api.js";
import { el, fill } from "./dom.js";

const quote = (text) => `'${text.replaceAll("'", `'\\''`)}'`;

/** On one line, with spaces at which to wrap. A line break within a string is escaped. */
const json = (body) => JSON.stringify(body, null, 1).replace(/\n */g, " ");

function command(path, body) {
  const lines = [
    `curl -N ${quote(url(path))} -H 'Content-Type: application/json'`,
    hasKey() && '-H "Authorization: Bearer $GYRE_API_KEY"',
    `-d ${quote(json(body))}`,
  ];
  return lines.filter(Boolean).join(" \\\n  ");
}

export function curlPanel() {
  const code = el("code");
  const button = el("button.quiet", { type: "button", onclick: copy, "aria-live": "polite" });
  const heading = el("header", {}, el("h2", {}, "The request"), button);
  const node = el("section.curl", { hidden: true }, heading, el("pre", {}, code));

  async function copy() {
    try {
      await navigator.clipboard.writeText(code.textContent);
      fill(button, "Copied");
    } catch {
      // Browsers lend the clipboard only to HTTPS and to localhost.
      getSelection().selectAllChildren(code);
      fill(button, "Selected: now copy it");
    }
  }

  return {
    node,
    clear() {
      fill(code);
      fill(button, "Copy");
    },
    add(path, body) {
      code.append(code.textContent && "\n\n", command(path, body));
      node.hidden = false;
    },
  };
}
