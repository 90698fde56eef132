// The one way in which elements are made. A string can only become a text node, never markup.

/** `el("p.note", { title }, "text", node)`. A child or an attribute that is absent is left out. */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (!isPresent(value)) continue;
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (name.startsWith("--")) node.style.setProperty(name, value);
    else node.setAttribute(name, value === true ? "" : value);
  }
  if (classes.length) node.classList.add(...classes);
  return fill(node, children);
}

/** Replaces a node's children. Lists are flattened. */
export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(isPresent));
  return node;
}

const isPresent = (value) => value !== false && value != null;

let ids = 0;
export const newId = () => `id-${++ids}`;

export const range = (length) => Array.from({ length }, (_, index) => index);
