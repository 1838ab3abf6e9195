// Each sensor's health, and the run's warnings.

import { byId, html, shortened } from "./drawing.js";

const MOST_SENSORS = 100;
const UNITS = new Map([...["x", "y", "z", "range", "tdoa"].map((column) => [column, " m"]), ["bearing", " rad"], ["elevation", " rad"], ["rssi", " dB"]]);
const HEADINGS = ["sensor", "readings", "discounted", "mean innovation", "NIS", "acquiring"];

const whole = (value) => Math.round(value).toLocaleString("en");
const ratio = (value) => (value == null ? "–" : value < 100 ? value.toFixed(2) : value < 1e6 ? whole(value) : value.toExponential(1));
const signed = ([column, value]) => `${value < 0 ? "−" : "+"}${Math.abs(value) >= 100 ? whole(Math.abs(value)) : Math.abs(value).toPrecision(2)}${UNITS.get(column) ?? ""}`;

function row(name, own, fault, chosen) {
  const cells = [
    whole(own.readings),
    own.discounted == null ? "–" : `${(100 * own.discounted).toFixed(1)} %`,
    Object.entries(own.mean_innovation).map(signed).join(", ") || "–",
    ratio(own.nis),
    whole(own.steps_acquiring),
  ];
  const label = html("th", { title: name }, shortened(name, 16) + (fault ? ` (${fault})` : ""));
  return html("tr", { class: fault ? "bad" : name === chosen ? "chosen" : "" }, label, ...cells.map((text) => html("td", {}, text)));
}

export function drawHealth({ sensors = {}, warnings = [] }, chosen) {
  const inForce = warnings.filter(({ withdrawn }) => !withdrawn);
  const texts = warnings.map(({ text, withdrawn }) => (withdrawn ? `Withdrawn at step ${withdrawn}: ${text}` : text));
  const faults = new Map(inForce.flatMap(({ cause, sensors }) => sensors.map((name) => [name, cause])));
  const all = Object.entries(sensors);
  const many = all.length > MOST_SENSORS;
  all.sort(([a, first], [b, second]) => faults.has(b) - faults.has(a) || (many ? second.nis - first.nis : 0));
  byId("health-hint").textContent = many ? `the worst ${MOST_SENSORS} of ${whole(all.length)}` : "a NIS of 1 fits";
  byId("health").replaceChildren(
    html("tr", {}, ...HEADINGS.map((text) => html("th", {}, text))),
    ...all.slice(0, MOST_SENSORS).map(([name, own]) => row(name, own, faults.get(name), chosen)),
  );
  // Redrawn only when they change, since a screen reader reads them out.
  if (byId("warnings").textContent !== texts.join("")) {
    byId("warnings").replaceChildren(...texts.map((text) => html("li", {}, text)));
  }
}
