// The run as the page knows it: its layout, its history, and the steps that can be replayed.

const HISTORY = 600;
const FRAMES = 120;

/** Nodes by name, or a node's tracks by label. */
function parsed(holders) {
  const one = (own) => (own.tracks ? { ...own, tracks: parsed(own.tracks) } : { ...own, code: BigInt(`0x${own.code}`) });
  return new Map(Object.entries(holders).map(([name, own]) => [name, one(own)]));
}

export class Run {
  constructor(snapshot) {
    const { topology, settings } = snapshot.plan;
    Object.assign(this, { id: snapshot.run, settings, names: snapshot.names, sensors: snapshot.sensors });
    Object.assign(this, { steps: snapshot.steps, state: snapshot.state, priorBits: snapshot.prior_bits });
    Object.assign(this, { links: topology.links, directed: topology.directed, history: snapshot.history });
    Object.assign(this, { sendsCode: snapshot.sends_code, keepsShares: snapshot.keeps_shares, silence: snapshot.silence });
    this.chances = snapshot.chances ?? settings.rounds;
    // Maps, because a node may be called "constructor".
    this.nodes = new Map(Object.entries(topology.nodes));
    this.sites = new Map(Object.entries(snapshot.sites ?? {}));
    this.fields = new Map(Object.entries(snapshot.fields ?? {}));
    this.region = snapshot.plan.scenario.targets?.region;
    this.layout = new Map(Object.entries(snapshot.layout));
    this.axes = [this.state.indexOf("x"), this.state.indexOf("y")];
    this.frames = [];
    // Each label's latest time and place, which may be from before the history.
    this.places = new Map(Object.entries(snapshot.places ?? {}));
    if (snapshot.last) this.addFrame(snapshot.last);
  }

  addPoint({ nodes, rounds, summary, measured, sightings, ...point }) {
    if (point.step <= this.history.at(-1)?.step) return;
    this.history.push(point);
    for (const [label, place] of Object.entries(point.tracks ?? {})) this.places.set(label, [point.time, place]);
    for (const [label, [time]] of this.places) if (point.time - time > this.silence) this.places.delete(label);
    if (this.history.length > HISTORY) this.history.shift();
  }

  /** A frame's `rounds` start with the state before round 1. An untraced step has only its last. */
  addFrame(event) {
    if (event.step <= this.frames.at(-1)?.step) return;
    this.addPoint(event);
    const rounds = (event.rounds ?? [{ senders: [], nodes: event.nodes }]).map(({ senders, nodes }) => ({
      senders: new Set(senders),
      nodes: parsed(nodes),
    }));
    this.frames.push({ ...event, traced: Boolean(event.rounds), rounds });
    if (this.frames.length > FRAMES) this.frames.shift();
  }

  /** Whether a code has the measurement that a sensor took `age` steps ago. */
  holds(code, sensor, age = 0) {
    return Boolean((code >> BigInt(this.priorBits + age * this.sensors.length + sensor)) & 1n);
  }

  /** How much a node holds of a sensor's reading in this step. A code says only all or nothing. */
  share(node, sensor) {
    return node.shares?.[sensor] ?? Number(this.holds(node.code, sensor));
  }

  colour(sensor) {
    return `oklch(78% 0.145 ${(25 + (360 * sensor) / this.sensors.length) % 360})`;
  }
}
