/** A round has at least this many calls and milliseconds, so that its rate is not mostly chance. */
const LEAST_CALLS = 16
const LEAST_MS = 100
/** What is left of the best rate after each further round. */
const DECAY = 0.85

/** The best rate at which the dependency has lately served calls. It fades with rounds of calls, and not with time. */
export class Throughput {
  /** Calls a millisecond; 0 until the first round is over. */
  perMs = 0
  private since: number | undefined
  private calls = 0

  /** Notes a call that was served. A round lasts at least one `latency`. */
  served(now: number, latency: number): void {
    const elapsed = now - (this.since ??= now - latency)
    if (++this.calls < LEAST_CALLS || elapsed < Math.max(LEAST_MS, latency)) return
    this.perMs = Math.max(this.calls / elapsed, DECAY * this.perMs)
    this.since = now
    this.calls = 0
  }
}
