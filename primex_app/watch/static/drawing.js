// Small tools for building the page. Names from a run only ever go in as text nodes.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const sizeOf = (element) => [element.parentNode.clientWidth, element.parentNode.clientHeight];

export const pathThrough = (points) => points.map(([x, y], k) => `${k ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");

export const shortened = (name, most) => ([...name].length > most ? `${[...name].slice(0, most - 1).join("")}…` : name);

export const counted = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function metres(value) {
  if (value == null) return "–";
  return `${value >= 99.95 ? Math.round(value).toLocaleString("en") : value.toPrecision(3)} m`;
}

export function bytes(count) {
  const [unit, scale] = [["GB", 1e9], ["MB", 1e6], ["kB", 1e3]].find(([, size]) => count >= size) ?? ["B", 1];
  return `${(count / scale).toFixed(scale > 1 ? 1 : 0)} ${unit}`;
}

/** Round values between low and high, about `count` of them. */
export function ticks(low, high, count) {
  const rough = (high - low) / count || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.max(0, Math.floor(high / step) - first + 1) }, (_, k) => +((first + k) * step).toPrecision(12));
}

export function bounds(points) {
  const along = (axis, pick) => points.reduce((best, point) => pick(best, point[axis]), points[0][axis]);
  return { left: along(0, Math.min), right: along(0, Math.max), bottom: along(1, Math.min), top: along(1, Math.max) };
}

/** About the width and the height of a letter in a drawing. */
export const LETTER = [6.3, 12];

/** Whether a box [x, y, width, height] lies within a drawing, and overlaps none that is taken. */
export function isFree([x, y, w, h], taken, [width, height]) {
  const isInside = x >= 0 && y >= 0 && x + w <= width && y + h <= height;
  return isInside && !taken.some(([a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + h);
}
