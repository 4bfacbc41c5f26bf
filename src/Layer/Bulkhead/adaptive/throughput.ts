/** A round has at least this many calls and milliseconds, so that its rate is not mostly chance. */
const LEAST_CALLS = 16
const LEAST_MS = 100
/** What is left of the best rate after each further round. */
const DECAY = 0.85
/** Sending more has stopped paying once this many rounds in a row, with calls waiting, have not gained this factor. */
const FLAT_ROUNDS = 2
const GAIN = 1.15

/** The best rate at which the dependency has lately served calls. It fades with rounds of calls, and not with time. */
export class Throughput {
  /** Calls a millisecond; 0 until the first round is over. */
  perMs = 0
  private since: number | undefined
  private calls = 0
  private flatRounds = 0

  get hasPeaked(): boolean {
    return this.flatRounds >= FLAT_ROUNDS
  }

  /** Notes a call that was served. A round lasts at least one `latency`. */
  served(now: number, latency: number, hasBacklog: boolean = false): void {
    const elapsed = now - (this.since ??= now - latency)
    if (++this.calls < LEAST_CALLS || elapsed < Math.max(LEAST_MS, latency)) return
    const rate = this.calls / elapsed
    this.flatRounds = hasBacklog && rate < GAIN * this.perMs ? this.flatRounds + 1 : 0
    this.perMs = Math.max(rate, DECAY * this.perMs)
    this.since = now
    this.calls = 0
  }
}
