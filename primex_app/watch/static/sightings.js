// What the sensors can see, and what they saw in one step.

import { pathThrough, svg } from "./drawing.js";

const MOST_FIELDS = 100;
const FAR = 5000; // pixels, past any edge of the map

const along = ([x, y], direction, pixels) => [x + pixels * Math.cos(direction), y - pixels * Math.sin(direction)];

function field({ site, reach, heading, width }, colour, toScreen, scale) {
  const [centre, r] = [toScreen(site), reach === null ? FAR : reach * scale];
  const style = { class: "field", stroke: colour, fill: colour };
  if (width >= 2 * Math.PI) return svg("circle", { ...style, cx: centre[0], cy: centre[1], r });
  const [from, to] = [-1, 1].map((side) => along(centre, heading + (side * width) / 2, r));
  return svg("path", { ...style, d: `M${centre}L${from}A${r} ${r} 0 ${+(width > Math.PI)} 0 ${to}Z` });
}

function reading({ place, site, direction, distance }, toScreen, scale) {
  const [x, y] = toScreen(place ?? site);
  if (place) return `M${x - 3} ${y - 3}l6 6m0 -6l-6 6`;
  if (distance === undefined) return pathThrough([[x, y], along([x, y], direction, FAR)]);
  const r = distance * scale;
  return `M${x - r} ${y}a${r} ${r} 0 0 0 ${2 * r} 0a${r} ${r} 0 0 0 ${-2 * r} 0`;
}

/** The region, and each sensor's field at the pose of its latest readings. */
export function fields(run, frame, toScreen, scale) {
  const latest = new Map(run.fields);
  for (const { sightings = {} } of run.frames.filter(({ step }) => step <= frame.step)) {
    for (const [name, own] of Object.entries(sightings)) if (own.field) latest.set(name, own.field);
  }
  const parts = [...latest].slice(0, MOST_FIELDS).map(([name, own]) => field(own, run.colour(run.sensors.indexOf(name)), toScreen, scale));
  return run.region ? [...parts, svg("path", { class: "bounds", d: `${pathThrough(run.region.map(toScreen))}Z` })] : parts;
}

/** A cross for a reading that fixes a place, a ray for a bearing, and a circle for a range. */
export function readings(run, frame, toScreen, scale) {
  return Object.entries(frame.sightings ?? {}).flatMap(([name, own]) =>
    [true, false].flatMap((isPlace) => {
      const d = own.readings.filter(({ place }) => Boolean(place) === isPlace).map((each) => reading(each, toScreen, scale)).join("");
      const title = svg("title", {}, `read by ${name}`);
      return d ? svg("path", { class: isPlace ? "reading" : "reading faint", stroke: run.colour(run.sensors.indexOf(name)), d }, title) : [];
    }),
  );
}
