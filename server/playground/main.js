// Finds the server's models, asking for its key if need be, and shows the one that is chosen.

import { call, hasKey, setKey } from "./api.js";
import { diffusionView } from "./diffusion.js";
import { el, fill } from "./dom.js";
import { compact, count, sentence } from "./format.js";
import { solverView } from "./solver.js";
import { textView } from "./text.js";
import { workbench } from "./workbench.js";

const KINDS = [
  {
    name: "Solver",
    is: (model) => model.solver,
    view: solverView,
    idea: "One small network goes over the whole grid again and again, until the answer settles.",
  },
  {
    name: "Diffusion",
    is: (model) => model.diffusion,
    view: diffusionView,
    idea: "It starts from blanks and fills a few at each step. A policy decides which come first.",
  },
  {
    name: "Latent",
    is: (model) => model.latent,
    view: textView,
    idea: "It thinks in vectors, feeding its own output back in, before it writes a word.",
  },
  {
    name: "Looped",
    is: (model) => model.depth,
    view: textView,
    idea: "Each token runs through the same layers several times. An easy one can leave early.",
  },
  {
    name: "Plain",
    is: () => true,
    view: textView,
    idea: "It writes from left to right, with one pass through its layers for each token.",
  },
];

const [main, nav] = [document.querySelector("main"), document.querySelector("#models")];
const kindOf = (model) => KINDS.find((kind) => kind.is(model));
const anchor = (model) => `#${new URLSearchParams({ model: model.id })}`;

let bench = null;

async function connect() {
  try {
    const { data: models } = await call("v1/models");
    const link = (model) =>
      el("a", { href: anchor(model) }, el("b", {}, model.id), el("small", {}, kindOf(model).name));
    fill(nav, models.length > 1 && models.map(link));
    window.onhashchange = () => show(models);
    show(models);
  } catch (error) {
    if (error.status === 401) return askForKey();
    const words = el("p", { role: "status" }, sentence(error.message));
    // Written once, or a screen reader would repeat it at every try.
    if (main.querySelector("[role=status]")?.textContent !== words.textContent) {
      fill(main, el("section.notice", {}, el("h1", {}, "Waiting for the server"), words));
    }
    setTimeout(connect, 1000);
  }
}

function show(models) {
  const wanted = new URLSearchParams(location.hash.slice(1)).get("model");
  const model = models.find((model) => model.id === wanted) ?? models[0];
  const kind = kindOf(model);
  [...nav.children].forEach(
    (link, at) => (link.ariaCurrent = models[at] === model ? "page" : null),
  );
  document.title = `${model.id} · gyre playground`;

  const facts = [
    model.family,
    `${compact(model.parameters)} parameters`,
    model.depth && count(model.depth.loops, "loop"),
    model.latent?.method,
    model.puzzle && `${model.puzzle.size} × ${model.puzzle.size} ${model.puzzle.task}`,
  ];
  const intro = el(
    "header.intro",
    {},
    el("h1", {}, model.id),
    el("p.facts", {}, facts.filter(Boolean).join(" · ")),
    el("p.idea", {}, kind.idea),
  );
  bench?.stop();
  bench = workbench(model, kind.view(model), askForKey);
  fill(main, intro, bench.node);
}

function askForKey() {
  const input = el("input", { id: "key", type: "password", required: true, autocomplete: "off" });
  function onsubmit(event) {
    event.preventDefault();
    setKey(input.value.trim());
    connect();
  }
  const form = el(
    "form.notice",
    { onsubmit },
    el("h1", {}, "This server needs a key"),
    el("p", {}, "It is the one given to --api-key. The page forgets it when you leave."),
    hasKey() && el("p.error", { role: "alert" }, "The server did not accept that key."),
    el("div.field", {}, el("div.label", {}, el("label", { for: "key" }, "API key")), input),
    el("button.primary", {}, "Continue"),
  );
  window.onhashchange = null;
  fill(nav);
  fill(main, form);
  input.focus();
}

connect();
