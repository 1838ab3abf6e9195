// Several targets: a map of every track with its label, and the list from which one is chosen.

import { LETTER, bounds, byId, html, isFree, pathThrough, shortened, sizeOf, svg } from "./drawing.js";
import { grid, pathsOf, regionOf, sites } from "./map.js";
import { fields, readings } from "./sightings.js";

const MOST_LABELS = 120;
const MOST_NAMES = 40;
const MOST_TRAILS = 300;

/** A label keeps its colour from run to run. */
function colourOf(label) {
  const hash = [...label].reduce((sum, letter) => (sum * 31 + letter.codePointAt(0)) % 9973, 7);
  return `oklch(78% 0.13 ${(hash * 137.5) % 360})`;
}

/** The places of each label that lasts to this frame. `older` are those from before the history. */
function trailsIn(run, frame, key, older = []) {
  const trails = new Map(older.map(([label, [time, place]]) => [label, { time, places: [place] }]));
  for (const { time, [key]: places = {} } of run.history.filter((point) => point.step <= frame.step)) {
    for (const [label, place] of Object.entries(places)) {
      if (!trails.has(label)) trails.set(label, { places: [] });
      Object.assign(trails.get(label), { time }).places.push(place);
    }
  }
  return new Map([...trails].filter(([, { time }]) => frame.time - time <= run.silence).map(([label, { places }]) => [label, places]));
}

export const trailsOf = (run, frame) => trailsIn(run, frame, "tracks", [...run.places].filter(([, [time]]) => time < run.history[0].time));

// What the user has zoomed to, if anything, and the view that is on show.
let zoomed, shown;

export function enableZoom(redraw) {
  const root = byId("map");
  root.addEventListener("wheel", (event) => {
    if (!shown) return;
    event.preventDefault();
    const { left, top, width, height } = root.getBoundingClientRect();
    const scale = shown.scale * 1.25 ** -Math.sign(event.deltaY);
    const offsets = [event.clientX - left - width / 2, top + height / 2 - event.clientY];
    zoomed = { scale, centre: shown.centre.map((value, k) => value + offsets[k] * (1 / shown.scale - 1 / scale)) };
    redraw();
  });
  root.addEventListener("dblclick", () => {
    zoomed = undefined;
    redraw();
  });
}

function fitted(points, width, height) {
  const box = bounds(points.length ? points : [[0, 0]]);
  const needed = Math.max((box.right - box.left) / (width - 60), (box.top - box.bottom) / (height - 50)) || 1;
  // In steps, so that the view does not breathe with every move.
  return { centre: [(box.left + box.right) / 2, (box.bottom + box.top) / 2], scale: 1.1 ** -Math.ceil(Math.log(needed) / Math.log(1.1)) };
}

/** The nearest free place around a point for a box, or none. */
function freePlace([x, y], [w, h], taken, [width, height]) {
  for (let reach = 6; reach < 260; reach += 11) {
    for (let turn = -0.5; turn < 5.7; turn += Math.min(0.52, 14 / reach)) {
      const [dx, dy] = [reach * Math.cos(turn), reach * Math.sin(turn)];
      const box = [x + dx - (dx < 0 ? w : 0), y + dy - h / 2, w, h];
      if (isFree(box, taken, [width, height - 14])) return { box, anchor: [x + dx, y + dy] };
    }
  }
}

/** The tracks' labels, and then the sensors' names, each where it covers nothing else. */
function labels(ends, sensors, followed, size) {
  const inView = (points) => [...points].filter(([, point]) => point.every((value, k) => value >= 0 && value <= size[k]));
  const chosen = inView(ends).sort(([a], [b]) => (b === followed) - (a === followed)).slice(0, MOST_LABELS);
  // Lone tracks go first, so that a crowd's labels do not take their places.
  const crowding = new Map(chosen.map(([label, [x, y]]) => [label, chosen.filter(([, [a, b]]) => Math.hypot(a - x, b - y) < 25).length]));
  const first = chosen.sort(([a], [b]) => crowding.get(a) - crowding.get(b));
  const named = inView(sensors).slice(0, MOST_NAMES);
  const taken = [...first, ...named].map(([, [x, y]]) => [x - 3, y - 3, 6, 6]);
  const placed = (label, point, kind) => {
    const text = shortened(label, 14);
    const place = freePlace(point, [LETTER[0] * [...text].length + 4, LETTER[1]], taken, size);
    if (!place) return [];
    taken.push(place.box);
    const name = svg("text", { class: kind, x: place.box[0] + 2, y: place.box[1] + 10 }, text);
    name.style.setProperty("--own", colourOf(label));
    return [svg("path", { class: "leader", d: pathThrough([point, place.anchor]) }), name];
  };
  const parts = [
    ...first.flatMap(([label, end]) => placed(label, end, label === followed ? "label chosen" : "label")),
    ...named.flatMap(([name, site]) => placed(name, site, "sensor-name")),
  ];
  return parts.sort((a, b) => (a.tagName === "text") - (b.tagName === "text"));
}

export function drawTracks(run, frame, round, chosen, trails, followed, follow) {
  const root = byId("map");
  const [width, height] = sizeOf(root);
  const paths = pathsOf(run, frame.step);
  const truths = [...trailsIn(run, frame, "truths").values()];
  shown = zoomed ?? fitted([...trails.values(), ...truths, ...paths.map(([, path]) => path), run.region ?? []].flat(), width, height);
  const { centre, scale } = shown;
  const toScreen = ([x, y]) => [width / 2 + (x - centre[0]) * scale, height / 2 - (y - centre[1]) * scale];
  const parts = [...grid(centre, scale, width, height, toScreen), ...fields(run, frame, toScreen, scale), ...sites(run, paths, toScreen, 3.5)];
  parts.push(...truths.slice(0, MOST_TRAILS).map((places) => svg("path", { class: "line truth", d: pathThrough(places.map(toScreen)) })));
  parts.push(...readings(run, frame, toScreen, scale));
  const held = frame.rounds[round].nodes.get(chosen)?.tracks;
  const ends = new Map([...trails].map(([label, places]) => [label, toScreen(places.at(-1))]));
  [...trails].forEach(([label, places], k) => {
    const [colour, [cx, cy]] = [colourOf(label), ends.get(label)];
    if (k < MOST_TRAILS) parts.push(svg("path", { class: "line track", stroke: colour, d: pathThrough(places.map(toScreen)) }));
    const dot = svg("circle", { class: "end", fill: colour, cx, cy, r: label === followed ? 5 : 3 }, svg("title", {}, label));
    dot.addEventListener("click", () => follow(label));
    parts.push(dot);
  });
  for (const track of held?.values() ?? []) {
    const { centre: position, major, minor, degrees } = regionOf(track, run.axes);
    const [cx, cy] = toScreen(position);
    parts.push(svg("ellipse", { class: "region chosen", cx, cy, rx: major * scale, ry: minor * scale, transform: `rotate(${-degrees} ${cx} ${cy})` }));
  }
  const sensors = paths.filter(([name]) => run.sensors.includes(name)).map(([name, path]) => [name, toScreen(path.at(-1))]);
  root.replaceChildren(...parts, ...labels(ends, sensors, followed, [width, height]));
}

/** Its options change only with the labels, so that it stays open while the run goes on. */
export function drawTrackList(trails, picked) {
  const list = byId("track");
  const names = [...trails.keys()].sort();
  list.hidden = false;
  if (names.join("\n") !== [...list.options].slice(1).map((option) => option.value).join("\n")) {
    list.replaceChildren(list.options[0], ...names.map((label) => html("option", { value: label }, label)));
  }
  list.value = picked;
}

/** The frame as the views of one target take it: each node with its track of this label, if it has one. */
export function seenFor(frame, label) {
  const of = (nodes) => new Map([...nodes].map(([name, node]) => [name, node.tracks.get(label) ?? { code: 0n, share: 0 }]));
  return { ...frame, rounds: frame.rounds.map(({ senders, nodes }) => ({ senders, nodes: of(nodes) })) };
}
