// The map: a close view that follows the target, and the whole track in a corner.

import { bounds, byId, pathThrough, sizeOf, svg, ticks } from "./drawing.js";

const SIGMAS = 2.4477; // 95 % in two dimensions
const MOST_REGIONS = 100;

export function regionOf({ mean, covariance }, [i, j]) {
  const [a, b, c] = [covariance[i][i], covariance[i][j], covariance[j][j]];
  const gap = Math.hypot((a - c) / 2, b);
  return {
    centre: [mean[i], mean[j]],
    major: SIGMAS * Math.sqrt((a + c) / 2 + gap),
    minor: SIGMAS * Math.sqrt(Math.max(0, (a + c) / 2 - gap)),
    degrees: (Math.atan2(2 * b, a - c) * 90) / Math.PI,
  };
}

function tracks(run, step, toScreen) {
  const past = run.history.filter((point) => point.step <= step);
  return ["estimate", "truth"].map((key) =>
    svg("path", { class: `line ${key}`, d: pathThrough(past.filter((point) => point[key]).map((point) => toScreen(point[key]))) }),
  );
}

/** Each node's places up to a step: those of its readings, or else the one in the topology. */
export function pathsOf(run, step) {
  const moved = new Map();
  for (const point of run.history.filter((point) => point.step <= step)) {
    for (const [name, position] of Object.entries(point.poses ?? {})) {
      if (!moved.has(name)) moved.set(name, []);
      moved.get(name).push(position);
    }
  }
  const fixed = (name) => run.sites.get(name) ?? run.nodes.get(name).position;
  return run.names.map((name) => [name, moved.get(name) ?? [fixed(name)]]).filter(([, path]) => path[0]);
}

export function sites(run, paths, toScreen, radius, named = false) {
  return paths.flatMap(([name, path]) => {
    const sensor = run.sensors.indexOf(name);
    const [cx, cy] = toScreen(path.at(-1));
    if (sensor < 0) return named ? [] : svg("circle", { class: "site", cx, cy, r: radius * 0.55 });
    const colour = run.colour(sensor);
    const trail = path.length > 1 ? [svg("path", { class: "line trail", stroke: colour, d: pathThrough(path.map(toScreen)) })] : [];
    const label = named ? [svg("text", { x: cx + 8, y: cy - 6 }, name)] : [];
    return [...trail, ...label, svg("circle", { fill: colour, cx, cy, r: radius })];
  });
}

function overview(run, frame, paths, x, y, side) {
  const box = bounds([frame.estimate, ...paths.flatMap(([, path]) => path), ...run.history.map((point) => point.truth ?? point.estimate).filter(Boolean)]);
  const scale = (side - 22) / (Math.max(box.right - box.left, box.top - box.bottom) || 1);
  const toScreen = ([px, py]) => [x + side / 2 + (px - (box.left + box.right) / 2) * scale, y + side / 2 - (py - (box.bottom + box.top) / 2) * scale];
  const dot = (position, attributes) => svg("circle", { cx: toScreen(position)[0], cy: toScreen(position)[1], ...attributes });
  return svg(
    "g",
    {},
    svg("rect", { class: "inset", x, y, width: side, height: side, rx: 10 }),
    ...sites(run, paths, toScreen, 2.6),
    ...tracks(run, frame.step, toScreen),
    dot(frame.truth ?? frame.estimate, { class: "mean chosen", r: 3.2 }),
  );
}

export function grid(centre, scale, width, height, toScreen) {
  const parts = [];
  for (const x of ticks(centre[0] - width / 2 / scale, centre[0] + width / 2 / scale, width / 80)) {
    const [at] = toScreen([x, 0]);
    parts.push(svg("line", { class: "grid", x1: at, x2: at, y2: height }));
    if (at < width - 56) parts.push(svg("text", { x: at + 4, y: height - 4 }, `${x} m`));
  }
  for (const y of ticks(centre[1] - height / 2 / scale, centre[1] + height / 2 / scale, height / 70)) {
    const [, at] = toScreen([0, y]);
    parts.push(svg("line", { class: "grid", y1: at, y2: at, x2: width }));
    if (at > 16 && at < height - 20) parts.push(svg("text", { y: at - 4 }, `${y} m`));
  }
  return parts;
}

export function drawMap(run, frame, round, chosen) {
  const root = byId("map");
  const [width, height] = sizeOf(root);
  const centre = frame.truth ?? frame.estimate;
  // One scale for all of a step's rounds, so that the regions are seen to shrink.
  const reaches = [...frame.rounds[0].nodes.values()].map((node) => regionOf(node, run.axes));
  const typical = (values) => values.sort((a, b) => a - b)[Math.floor(values.length * 0.7)];
  const needed = typical(reaches.map(({ centre: [x, y], major }) => major * 1.35 + Math.hypot(x - centre[0], y - centre[1]) * 0.6));
  const scale = Math.min(width, height) / 2 / 1.25 ** Math.ceil(Math.log(needed) / Math.log(1.25));
  const toScreen = ([x, y]) => [width / 2 + (x - centre[0]) * scale, height / 2 - (y - centre[1]) * scale];

  const parts = grid(centre, scale, width, height, toScreen);
  const paths = pathsOf(run, frame.step);
  parts.push(...sites(run, paths, toScreen, 4.5, true), ...tracks(run, frame.step, toScreen));

  const nodes = [...frame.rounds[round].nodes];
  const others = nodes.filter(([name], k) => name !== chosen && k % Math.ceil(nodes.length / MOST_REGIONS) === 0);
  for (const [name, node] of [...others, ...nodes.filter(([name]) => name === chosen)]) {
    const { centre: position, major, minor, degrees } = regionOf(node, run.axes);
    const [cx, cy] = toScreen(position);
    const mark = name === chosen ? " chosen" : "";
    parts.push(
      svg("ellipse", { class: `region${mark}`, cx, cy, rx: major * scale, ry: minor * scale, transform: `rotate(${-degrees} ${cx} ${cy})` }),
      svg("circle", { class: `mean${mark}`, cx, cy, r: mark ? 3.5 : 2 }),
    );
  }
  if (frame.truth) parts.push(svg("path", { class: "line cross", d: `M${width / 2 - 7} ${height / 2}h14m-7 -7v14` }));
  const side = Math.min(150, 0.38 * Math.min(width, height));
  root.replaceChildren(...parts, overview(run, frame, paths, width - side - 1, height - side - 20, side));
}
