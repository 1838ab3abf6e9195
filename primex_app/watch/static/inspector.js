// One node: its density, and its code as a grid of sensors by steps.

import { byId, html, shortened, sizeOf, svg } from "./drawing.js";

const MOST_STEPS = 32;
const MOST_SENSORS = 100;

function densityRows(run, node) {
  const rows = run.state.map((name, k) => {
    const sigma = Math.sqrt(node.covariance[k][k]);
    const decimals = Math.min(6, Math.max(0, 2 - Math.floor(Math.log10(sigma))));
    return html("tr", {}, html("th", {}, name), html("td", {}, node.mean[k].toFixed(decimals)), html("td", {}, sigma.toFixed(decimals)));
  });
  return [html("tr", {}, html("th"), html("th", {}, "mean"), html("th", {}, "± σ")), ...rows];
}

function codeGrid(run, { code, shares }, step) {
  const [width, height] = sizeOf(byId("code"));
  const steps = Math.min(run.settings.window || MOST_STEPS, MOST_STEPS);
  const sensors = run.sensors.slice(0, MOST_SENSORS);
  const [left, top] = [56, 20];
  const cellWidth = Math.min(28, (width - left - (shares ? 38 : 0)) / steps);
  const cellHeight = Math.min(26, (height - top - 18) / sensors.length);
  const gap = Math.min(3, cellHeight / 6);
  const right = left + steps * cellWidth - gap;
  const bottom = top + sensors.length * cellHeight + 13;
  const cut = sensors.length < run.sensors.length ? ` (the first ${MOST_SENSORS} sensors)` : "";
  const parts = [
    svg("text", { x: left, y: 11 }, `${run.keepsShares ? "The readings that came in time, and their shares" : "Its code: the readings inside this density"}${cut}`),
    svg("text", { x: right, y: bottom, "text-anchor": "end" }, "this step"),
  ];
  if (steps > 5) parts.push(svg("text", { x: left, y: bottom }, `${steps - 1} steps ago`));
  sensors.forEach((name, sensor) => {
    const y = top + sensor * cellHeight;
    if (cellHeight >= 10) parts.push(svg("text", { x: left - 8, y: y + cellHeight / 2 + 3, "text-anchor": "end" }, shortened(name, 7)));
    if (shares && cellHeight >= 10) parts.push(svg("text", { class: "amount", x: right + 6, y: y + cellHeight / 2 + 3 }, shares[sensor].toFixed(2)));
    for (let age = 0; age < Math.min(steps, step + 1); age++) {
      const look = run.holds(code, sensor, age) ? { class: "held", fill: run.colour(sensor), opacity: age ? 0.5 : 1 } : { class: "bit" };
      parts.push(svg("rect", { x: left + (steps - 1 - age) * cellWidth, y, width: cellWidth - gap, height: cellHeight - gap, rx: gap, ...look }));
    }
  });
  return parts;
}

export function drawInspector(run, frame, round, name, label) {
  const node = frame.rounds[round].nodes.get(name);
  const sensor = run.nodes.get(name).sensor;
  const of = label ? ` of ${label}` : "";
  let holding = node ? `holds ${Math.round(node.share * 100)} % of this step's readings${of}` : "absent";
  if (node && !node.mean) holding = `no track${of} in this step`;
  byId("node-name").textContent = name;
  byId("node-role").textContent = `${sensor ? `${sensor.kind} sensor` : "relay"} · ${holding}`;
  byId("density").replaceChildren(...(node?.mean ? densityRows(run, node) : []));
  byId("code").replaceChildren(...(node?.mean ? codeGrid(run, node, frame.step) : []));
}
