// The network: links light as they carry messages, and nodes fill as readings reach them.

import { LETTER, bounds, byId, isFree, shortened, sizeOf, svg } from "./drawing.js";

const MOST_SLICES = 12;
const LARGEST_SHARE = 1.5;
const MOST_LABELS = 100;
const MOST_PACKETS = 400;
const still = matchMedia("(prefers-reduced-motion: reduce)");

function wedge(radius, from, to) {
  const at = (turn) => `${radius * Math.sin(2 * Math.PI * turn)} ${-radius * Math.cos(2 * Math.PI * turn)}`;
  const end = Math.min(to, from + 0.9999);
  return to > from ? `M0 0L${at(from)}A${radius} ${radius} 0 ${+(end - from > 0.5)} 1 ${at(end)}Z` : "";
}

/** A slice that is not held stays as a faint outline of the whole. */
function showSlice(slice, radius, k, count, share) {
  slice.classList.toggle("held", share > 0);
  slice.setAttribute("d", wedge(radius * Math.sqrt(share > 0 ? Math.min(share, LARGEST_SHARE) : 1), k / count, (k + 1) / count));
}

/** Whether the sender has a bit that the receiver lacks, or a share that is clearly nearer to whole. */
function hasNews(sender, receiver) {
  const nearer = (share, k) => Math.abs(share - 1) < Math.abs(receiver.shares[k] - 1) - 0.05;
  return (sender.code & ~receiver.code) !== 0n || Boolean(receiver.shares && sender.shares?.some(nearer));
}

/** A link bows, so that one which passes over a node does not look like two. */
function curve(a, b) {
  const control = [(a[0] + b[0]) / 2 + (b[1] - a[1]) * 0.09, (a[1] + b[1]) / 2 - (b[0] - a[0]) * 0.09];
  return { forward: `M${a}Q${control} ${b}`, backward: `M${b}Q${control} ${a}` };
}

export class NetworkView {
  constructor(run, choose) {
    this.run = run;
    const root = byId("network");
    const [width, height] = sizeOf(root);
    const box = bounds([...run.layout.values()]);
    const largest = Math.max(3, Math.min(22, 0.17 * Math.sqrt((width * height) / run.names.length)));
    const margin = largest + 24;
    const along = (value, low, high, room) => (high > low ? margin + ((value - low) / (high - low)) * (room - 2 * margin) : room / 2);
    const place = (name) => {
      const [x, y] = run.layout.get(name);
      return [along(x, box.left, box.right, width), height - 6 - along(y, box.bottom, box.top, height)];
    };
    const named = run.names.length <= MOST_LABELS ? run.names.map(place) : [];
    const gaps = named.flatMap(([x, y], k) => named.slice(0, k).map(([a, b]) => Math.hypot(a - x, b - y)));
    this.radius = Math.min(largest, Math.max(largest / 2, 0.36 * Math.min(...gaps)));
    this.taken = named.map(([x, y]) => [x - this.radius, y - this.radius, 2 * this.radius, 2 * this.radius]);
    this.size = [width, height];
    this.links = run.links.map(([a, b]) => {
      const paths = curve(place(a), place(b));
      const element = svg("path", { class: "link", d: paths.forward });
      if (run.directed) element.setAttribute("marker-end", "url(#arrow)");
      return { a, b, element, ...paths };
    });
    this.sliced = run.sensors.length <= MOST_SLICES;
    this.nodes = new Map(run.names.map((name) => [name, this.buildNode(name, place(name), choose)]));
    this.packets = svg("g");
    const arrow = svg(
      "marker",
      { id: "arrow", markerUnits: "userSpaceOnUse", markerWidth: 9, markerHeight: 8, refX: this.radius + 11, refY: 4, orient: "auto" },
      svg("path", { class: "arrow", d: "M0 0L9 4L0 8Z" }),
    );
    root.replaceChildren(arrow, ...this.links.map((link) => link.element), this.packets, ...[...this.nodes.values()].map((node) => node.element));
    let hint = this.sliced ? "Each colour is one sensor's reading in this step." : "A node fills with its share of this step's readings.";
    if (run.keepsShares && this.sliced) hint = "Each colour is one sensor's reading, and its area the share held.";
    if (!run.keepsShares && !run.sendsCode) hint = "This method sends no codes, so a node shows only its own reading.";
    byId("network-hint").textContent = `${hint} Click a node.`;
  }

  buildNode(name, [x, y], choose) {
    const { run, radius } = this;
    const own = run.sensors.indexOf(name);
    const inner = Math.max(radius - 3.5, radius * 0.7);
    const fills = this.sliced
      ? run.sensors.map((_, k) => svg("path", { class: "slice", fill: run.colour(k) }))
      : [svg("path", { class: "share" })];
    const element = svg(
      "g",
      { class: own < 0 ? "node" : "node sensor", transform: `translate(${x} ${y})`, tabindex: 0, role: "button", "aria-label": name },
      svg("title", {}, name),
      svg("circle", { class: "halo", r: radius + 4.5 }),
      svg("circle", { class: "body", r: radius }),
      ...fills,
    );
    if (run.names.length <= MOST_LABELS) element.append(this.nameAt(shortened(name, 16), x, y));
    if (own >= 0) element.style.setProperty("--own", run.colour(own));
    element.addEventListener("click", () => choose(name));
    element.addEventListener("keydown", (event) => event.key === "Enter" && choose(name));
    return { element, fills, inner };
  }

  /** Below the node, or on the first other side where it covers nothing. */
  nameAt(text, x, y) {
    const [w, h] = [LETTER[0] * [...text].length, LETTER[1]];
    const [across, up] = [this.radius + 6 + w / 2, this.radius + 6 + h / 2];
    const boxes = [[0, up], [0, -up], [across, 0], [-across, 0]].map(([dx, dy]) => [x + dx - w / 2, y + dy - h / 2, w, h]);
    const box = boxes.find((each) => isFree(each, this.taken, this.size)) ?? boxes[0];
    this.taken.push(box);
    return svg("text", { x: box[0] + w / 2 - x, y: box[1] + h - 2 - y }, text);
  }

  /** Show a round, and return how many nodes were sent something new. */
  show(frame, round, chosen, milliseconds) {
    const { senders, nodes } = frame.rounds[round];
    for (const [name, { element, fills, inner }] of this.nodes) {
      const node = nodes.get(name);
      element.classList.toggle("absent", !node);
      element.classList.toggle("chosen", name === chosen);
      if (this.sliced) fills.forEach((slice, k) => showSlice(slice, inner, k, fills.length, node ? this.run.share(node, k) : 0));
      else fills[0].setAttribute("d", wedge(inner, 0, node?.share ?? 0));
    }
    const before = frame.rounds[round - 1]?.nodes;
    const carries = (from, to) => senders.has(from) && before.has(from) && before.has(to);
    const informs = (from, to) => carries(from, to) && hasNews(before.get(from), before.get(to));
    const useful = [];
    const informed = new Set();
    for (const { a, b, element, forward, backward } of this.links) {
      const ways = this.run.directed ? [[a, b, forward]] : [[a, b, forward], [b, a, backward]];
      const news = ways.filter(([from, to]) => informs(from, to));
      useful.push(...news.map(([, , path]) => path));
      news.forEach(([, to]) => informed.add(to));
      element.setAttribute("class", news.length ? "link news" : ways.some(([from, to]) => carries(from, to)) ? "link stale" : "link");
    }
    this.packets.replaceChildren();
    if (useful.length <= MOST_PACKETS) useful.forEach((path) => this.sendPacket(path, milliseconds));
    return informed.size;
  }

  /** It comes to rest near the receiver, which shows the direction while the view is paused. */
  sendPacket(path, milliseconds) {
    const packet = svg("circle", { class: "packet", r: 2.4 });
    packet.style.offsetPath = `path("${path}")`;
    this.packets.append(packet);
    packet.animate({ offsetDistance: ["10%", "64%"] }, { duration: still.matches ? 0 : milliseconds, easing: "ease-out", fill: "forwards" });
  }
}
