// Error and traffic over time. Without truth, the NIS stands in for the error.

import { byId, pathThrough, sizeOf, svg, ticks } from "./drawing.js";

function drawChart(root, run, step, { kind, value, reference, unit }) {
  const [width, height] = sizeOf(root);
  const points = run.history.filter((point) => value(point) != null);
  if (!points.length) {
    root.replaceChildren(svg("text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, "No reading has been judged yet."));
    return;
  }
  const first = run.history[0].step + 1;
  const last = Math.max(run.history.at(-1).step + 1, run.steps <= 200 ? run.steps : 0, first + 1);
  const top = 1.1 * Math.max(...points.flatMap((point) => [value(point), reference(point)])) || 1;
  const [left, floor] = [44, height - 18];
  const x = (number) => left + ((number - first) / (last - first)) * (width - left - 12);
  const y = (amount) => floor - (amount / top) * (floor - 6);
  const line = (pick) => pathThrough(points.map((point) => [x(point.step + 1), y(pick(point))]));
  root.replaceChildren(
    ...ticks(0, top, 3.5).flatMap((amount) => [
      svg("line", { class: "grid", x1: left, x2: width, y1: y(amount), y2: y(amount) }),
      svg("text", { x: left - 6, y: y(amount) + 4, "text-anchor": "end" }, `${amount >= 1e5 ? amount.toExponential(0) : amount}${unit}`),
    ]),
    ...ticks(first, last, width / 80).filter(Number.isInteger).map((number) => svg("text", { x: x(number), y: height - 2, "text-anchor": "middle" }, `${number}`)),
    svg("text", { x: 0, y: height - 2 }, "step"),
    svg("path", { class: `area ${kind}`, d: `${line(value)}V${floor}H${x(points[0].step + 1)}Z` }),
    svg("path", { class: "line truth", d: line(reference) }),
    svg("path", { class: `line ${kind}`, d: line(value) }),
  );
  if (step + 1 >= first) root.append(svg("line", { class: "cursor", x1: x(step + 1), x2: x(step + 1), y2: floor }));
}

export function drawCharts(run, step) {
  const chances = run.names.length * run.chances;
  const scored = run.history.some((point) => (point.gospa ?? point.rmse) != null);
  byId("error-name").textContent = run.history.some((point) => point.gospa != null) ? "GOSPA" : "Error";
  byId("error-title").hidden = !scored;
  byId("nis-title").hidden = scored;
  const error = { value: (point) => point.gospa ?? point.rmse, reference: (point) => point.centralized_gospa ?? point.centralized_rmse, unit: " m" };
  const nis = { value: (point) => point.nis, reference: () => 1, unit: "" };
  drawChart(byId("error"), run, step, { kind: "estimate", ...(scored ? error : nis) });
  drawChart(byId("traffic"), run, step, { kind: "sent", value: (point) => point.transmissions, reference: () => chances, unit: "" });
}
