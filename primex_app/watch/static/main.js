// Joins the event stream, the player and the views.

import { drawCharts } from "./charts.js";
import { byId, bytes, counted, html, metres } from "./drawing.js";
import { drawHealth } from "./health.js";
import { drawInspector } from "./inspector.js";
import { drawMap } from "./map.js";
import { NetworkView } from "./network.js";
import { Player } from "./player.js";
import { Run } from "./run.js";
import { drawTrackList, drawTracks, enableZoom, seenFor, trailsOf } from "./tracks.js";

let run, player, network, chosen;
// The last summary, since some warnings come only when the run ends.
let closing;
// The label that was picked among several targets. Without one, the views follow a track of each step.
let picked = "";
let connection = "connecting";

function choose(name) {
  chosen = name;
  redraw();
}

function pick(label) {
  picked = label;
  redraw();
}

function caption(frame, round, useful) {
  if (run.settings.free_running) return "The end of this step. The nodes run freely, with no rounds.";
  if (!frame.traced) return "The end of this step. Its rounds were not recorded.";
  const { senders, nodes } = frame.rounds[round];
  if (round === 0) return `Before round 1: every node has predicted, and ${counted(frame.measured.length, "sensor")} measured.`;
  if (senders.size === 0) return `Round ${round}: nobody has anything new to say, so the step ends.`;
  const complete = [...nodes.values()].filter((node) => node.share === 1).length;
  return `Round ${round}: ${senders.size} of ${nodes.size} nodes transmit, with news for ${counted(useful, "node")}. Holding all of this step's readings: ${complete}.`;
}

function drawRoundButtons({ frame, round }) {
  const bar = byId("rounds");
  const count = frame.traced ? frame.rounds.length : 0;
  while (bar.children.length > count) bar.lastChild.remove();
  for (let k = bar.children.length; k < count; k++) {
    const button = html("button", { "aria-label": k ? `Round ${k}` : "Before round 1" }, k ? `${k}` : "measure");
    button.addEventListener("click", () => player.goTo(k));
    bar.append(button);
  }
  [...bar.children].forEach((button, k) => button.setAttribute("aria-pressed", k === round));
}

function redraw() {
  const status = connection === "live" && player?.paused ? "paused" : connection;
  Object.assign(byId("status"), { className: status, textContent: status });
  byId("pause").textContent = player?.paused ? "Resume" : "Pause";
  if (!player?.frame) return;
  const { round } = player;
  const trails = player.frame.tracks && trailsOf(run, player.frame);
  const followed = trails && (trails.has(picked) ? picked : Object.keys(player.frame.tracks)[0]);
  document.body.classList.toggle("many", Boolean(trails));
  const frame = trails ? seenFor(player.frame, followed) : player.frame;
  const { summary } = frame;
  const texts = {
    step: `${frame.step + 1}${run.steps ? ` / ${run.steps}` : ""}`,
    measure: summary.gospa == null ? "mean error" : "mean GOSPA",
    rmse: metres(summary.gospa ?? summary.rmse),
    central: metres(summary.centralized_gospa ?? summary.centralized_rmse),
    nees: summary.nees?.toFixed(2) ?? "–",
    rate: summary.free_running ? summary.messages_per_node_and_step.toFixed(2) : `${Math.round(summary.transmission_rate * 100)} %`,
    bytes: bytes(summary.bytes_sent),
    caption: caption(frame, round, network.show(frame, round, chosen, player.pace)),
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
  drawRoundButtons(player);
  byId("map-legend").hidden = Boolean(trails);
  byId("tracks-legend").hidden = !trails;
  if (trails) {
    byId("track-count").textContent = `${counted(trails.size, "track")}. Scroll to zoom, double-click to see all.`;
    drawTrackList(trails, trails.has(picked) ? picked : "");
    drawTracks(run, player.frame, round, chosen, trails, followed, pick);
  } else drawMap(run, frame, round, chosen);
  drawInspector(run, frame, round, chosen, followed);
  drawCharts(run, frame.step);
  drawHealth(closing ?? summary, chosen);
}

function start(snapshot) {
  player?.stop();
  run = new Run(snapshot);
  player = new Player(run, redraw);
  network = new NetworkView(run, choose);
  if (!run.nodes.has(chosen)) chosen = run.names.find((name) => !run.sensors.includes(name)) ?? run.names[0];
  const schedule = run.settings.free_running ? "free-running" : counted(run.settings.rounds, "round");
  const counts = [counted(run.names.length, "node"), counted(run.sensors.length, "sensor"), schedule];
  if (run.settings.free_running) {
    byId("rate").previousElementSibling.textContent = "messages / node";
    byId("rate").parentNode.title = "The messages that a node sends in a step";
  }
  const scope = run.settings.scope ? [`scope ${run.settings.scope}`] : [];
  byId("about").textContent = [run.settings.method, `trigger ${run.settings.trigger}`, ...counts, ...scope].join(" · ");
}

const stream = new EventSource("events");
stream.onerror = () => {
  connection = "disconnected";
  redraw();
};
stream.onmessage = ({ data }) => {
  const event = JSON.parse(data);
  if (event.type === "snapshot") {
    connection = "live";
    if (run?.id !== event.run || !event.last) start(event);
    else run.history = event.history;
    redraw();
  } else if (event.type === "step") run.addFrame(event);
  else if (event.type === "point") run.addPoint(event);
  else if (event.type === "end") {
    stream.close();
    closing = event.summary;
    connection = event.error ? "failed" : "ended";
    if (event.error) byId("about").textContent = event.error;
    if (event.last) run.addFrame(event.last);
    redraw();
  }
  player?.follow();
};

const togglePause = () => player?.setPaused(!player.paused);
const move = (by) => () => player?.goTo(player.round + by);
byId("pause").addEventListener("click", togglePause);
enableZoom(redraw);
byId("track").addEventListener("change", (event) => pick(event.target.value));
byId("back").addEventListener("click", move(-1));
byId("forward").addEventListener("click", move(1));
addEventListener("keydown", (event) => {
  const action = new Map([[" ", togglePause], ["ArrowLeft", move(-1)], ["ArrowRight", move(1)]]).get(event.key);
  if (!action || event.altKey || event.metaKey || (event.key === " " && event.target.tagName === "BUTTON") || event.target.tagName === "SELECT") return;
  event.preventDefault();
  action();
});
new ResizeObserver(() => {
  if (run) network = new NetworkView(run, choose);
  redraw();
}).observe(byId("network").parentNode);
