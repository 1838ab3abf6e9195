// Which round of which step is on show: following the run, or paused and moved by hand.

const STEP_MILLISECONDS = 900;

export class Player {
  constructor(run, redraw) {
    Object.assign(this, { run, redraw, paused: false, round: 0, timer: null });
    this.frame = null;
  }

  /** How long a round is on show, so that a step's rounds take about a second. */
  get pace() {
    return this.paused ? 450 : STEP_MILLISECONDS / this.frame.rounds.length;
  }

  /** Play the rest of this step, then go on to the newest one that has its rounds. */
  follow() {
    if (this.paused || this.timer) return;
    const newer = this.run.frames.filter((frame) => !(frame.step <= this.frame?.step));
    if (this.frame && this.round + 1 < this.frame.rounds.length) this.show(this.frame, this.round + 1);
    else if (newer.length) this.show(newer.findLast((frame) => frame.traced) ?? newer.at(-1), 0);
    else return;
    this.timer = setTimeout(() => {
      this.timer = null;
      this.follow();
    }, this.pace);
  }

  setPaused(paused) {
    this.paused = paused;
    this.stop();
    this.follow();
    this.redraw();
  }

  stop() {
    clearTimeout(this.timer);
    this.timer = null;
  }

  /** Pause on a round of this step. One past either end is the neighbouring step's. */
  goTo(round) {
    if (!this.frame) return;
    this.paused = true;
    const { frames } = this.run;
    const earlier = frames.findLast((frame) => frame.step < this.frame.step);
    const later = frames.find((frame) => frame.step > this.frame.step);
    if (round < 0 && earlier) this.show(earlier, earlier.rounds.length - 1);
    else if (round >= this.frame.rounds.length && later) this.show(later, 0);
    else this.show(this.frame, Math.max(0, Math.min(round, this.frame.rounds.length - 1)));
  }

  show(frame, round) {
    Object.assign(this, { frame, round });
    this.redraw();
  }
}
