// Elements are built from nodes and never from markup, so that a name can only ever be text.

export const $ = (id) => document.getElementById(id);

/** More people than this are drawn smaller, and with less beside each name. */
export const CROWD = 9;

export function html(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function filled(element, attributes, children) {
  set(element, attributes).append(...children.flat());
  return element;
}

/** Set attributes, and CSS variables where the name starts with two dashes. */
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, value);
  }
  return element;
}

/** Make an element's text smaller until it fits its box, down to `least` rem. */
export function shrinkToFit(element, least) {
  element.style.fontSize = "";
  const size = (of) => parseFloat(getComputedStyle(of).fontSize);
  const scrolls = getComputedStyle(element).overflowY === "auto";
  const overflows = () =>
    element.scrollWidth > element.clientWidth ||
    (scrolls && element.scrollHeight > element.clientHeight);
  const rem = element.closest("main").clientWidth / 192;
  for (let rems = size(element) / rem; overflows() && rems > least; ) {
    rems = Math.max(least, 0.95 * rems);
    element.style.fontSize = `${rems}rem`;
  }
}

const hues = new Map();

/** Each person keeps one colour. Steps of the golden angle keep any number of them apart. */
export function colourOf(name) {
  if (!hues.has(name)) hues.set(name, (195 + 137.5 * hues.size) % 360);
  return `hsl(${hues.get(name)} 90% 76%)`;
}
