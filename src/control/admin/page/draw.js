// Elements, figures and small charts. A string only ever becomes a text node or an attribute.

const SVG = "http://www.w3.org/2000/svg";

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

/** `kind` is a tag and its classes, as in "div.card.wide". */
export function html(kind, ...children) {
  const [tag, ...classes] = kind.split(".");
  return fill(document.createElement(tag), { class: classes.join(" ") }, children);
}

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS(SVG, tag), attributes, children);

export const having = (attributes, element) => fill(element, attributes, []);

/** Changes only what differs, so that a selection outlasts a refresh. */
export function show(parent, nodes) {
  const wanted = nodes.filter(Boolean);
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) update(old, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  if (old instanceof Text) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  show(old, [...node.childNodes]);
}

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (value) => value.toLocaleString("en");
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const percent = (share) => `${Math.round(share * 100)}%`;

export function rate(value) {
  if (!Number.isFinite(value)) return "–";
  if (value >= 10000) return compact.format(value);
  return count(Number(value.toFixed(value < 10 ? 1 : 0)));
}

export function latency(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  const [scale, unit] = seconds < 0.001 ? [1e6, "µs"] : seconds < 1 ? [1e3, "ms"] : [1, "s"];
  return `${Number((seconds * scale).toPrecision(2))} ${unit}`;
}

export function span(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

export const age = (millis) => span((Date.now() - millis) / 1000);

export const dot = (tone) => html(`span.dot.${tone}`);

export function bar(share, tone) {
  const width = `${Math.min(share, 1) * 100}%`;
  return svg("svg", { class: `bar ${tone}`, "aria-hidden": true }, svg("rect", { width, height: "100%", rx: 3 }));
}

/** The newest of `values` is at the right edge, and there is room for `places` of them. */
export function sparkline(values, places) {
  const heights = values.map((value) => value || 0);
  const top = Math.max(...heights) * 1.15 || 1;
  const first = places - heights.length;
  const points = heights.map((value, index) => `${first + index},${(39 - (value / top) * 39).toFixed(1)}`);
  return svg(
    "svg",
    { class: "sparkline", viewBox: `0 0 ${places - 1} 40`, preserveAspectRatio: "none", "aria-hidden": true },
    svg("polygon", { points: `${first},40 ${points.join(" ")} ${places - 1},40` }),
    svg("polyline", { points: points.join(" ") }),
  );
}
