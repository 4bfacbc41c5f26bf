/**
 * Finds a concurrency limit. By Little's law, a dependency that completes X calls a millisecond, each taking B when
 * nothing queues, is busy with X * B calls. The limit is set half as high again: that grows it while throughput follows,
 * and holds it once throughput does not.
 *
 * B cannot be seen under overload, where an average drifts up and a minimum goes stale. So now and then the limit is
 * halved until latency stops falling, and B is measured there.
 */

export interface Bounds {
  readonly minConcurrency: number
  readonly maxConcurrency: number
}

const INITIAL = 20
const HEADROOM = 1.5
/** A round needs this many calls, and at least as many as the limit, for its mean latency to be steady. */
const MIN_CALLS = 50
const MIN_ROUND_MS = 100
/** At low rates a round ends after this long, with fewer calls. */
const LONG_ROUND_MS = 2000
const MIN_PROBE_GAP_MS = 5000

/** What was seen at one limit. */
class Round {
  arrivals = 0
  blocked = 0
  peak = 0
  good = 0
  dropped = 0
  latency = 0
  start: number
  /** Calls admitted under the last limit that have yet to end. They say nothing of this one. */
  settling: number

  constructor(start: number, settling: number) {
    this.start = start
    this.settling = settling
  }
}

interface Probe {
  readonly start: number
  /** The latency before the last halving. */
  latency: number
  /** The throughput before the first. */
  readonly throughput: number
}

export class AdaptiveLimit {
  limit: number
  /** The latest mean latency. */
  latency = 0
  private baseline: number | undefined
  private round: Round
  private probe: Probe | undefined
  private nextProbe = -Infinity

  constructor(bounds: Bounds, now: number) {
    this.limit = INITIAL
    this.round = new Round(now, 0)
    this.set(INITIAL, bounds)
  }

  set(limit: number, bounds: Bounds): void {
    this.limit = Math.max(bounds.minConcurrency, Math.min(bounds.maxConcurrency, Math.floor(limit)))
  }

  /** Notes a call that has found `running` others. */
  arrive(running: number): void {
    const round = this.round
    round.arrivals++
    if (running >= this.limit) round.blocked++
    round.peak = Math.max(round.peak, running + 1)
  }

  /** Notes a call that has ended, leaving `running` others. */
  complete(now: number, latency: number, dropped: boolean, running: number, bounds: Bounds): void {
    const round = this.round
    if (round.settling > 0) {
      round.settling--
      round.start = now
      return
    }
    if (dropped) round.dropped++
    else {
      round.good++
      round.latency += latency
    }
    const calls = round.good + round.dropped
    const elapsed = now - round.start
    const failing = round.dropped >= 5 && round.dropped > round.good && calls >= Math.min(this.limit, round.peak) / 2
    const enough =
      calls >= Math.max(MIN_CALLS, Math.min(this.limit, round.peak)) ||
      (elapsed >= LONG_ROUND_MS && calls >= Math.max(10, round.peak))
    if (elapsed < MIN_ROUND_MS || !(failing || enough)) return
    const before = this.limit
    this.set(this.next(round, now, running, bounds), bounds)
    const turnover = Math.max(running, Math.min(this.limit, 2 * running))
    this.round = new Round(now, Math.abs(this.limit - before) > before / 10 ? turnover : 0)
  }

  private next(round: Round, now: number, running: number, bounds: Bounds): number {
    const { limit, probe } = this
    const peak = Math.min(limit, Math.max(round.peak, running + 1))
    if (round.dropped > round.good) {
      this.probe = undefined
      return peak / 2
    }
    const latency = (this.latency = Math.max(round.latency / round.good, 1e-3))
    const throughput = round.good / (now - round.start)
    const known = (this.baseline ??= latency)

    if (probe !== undefined) {
      const asKnown = latency > 0.85 * known && latency < 1.2 * known
      if (!asKnown && latency < 0.8 * probe.latency && limit > bounds.minConcurrency) {
        probe.latency = latency
        return limit / 2
      }
      this.probe = undefined
      this.baseline = asKnown ? (known + latency) / 2 : latency
      // Probing costs throughput, so it takes at most a tenth of the time.
      this.nextProbe = now + Math.max(MIN_PROBE_GAP_MS, 10 * (now - probe.start))
      return HEADROOM * Math.max(throughput, probe.throughput) * this.baseline + 2
    }

    if (latency < known) this.baseline = known + (latency - known) / 4
    const target = HEADROOM * throughput * known + 2
    // Callers that wait in the queue for the whole round never arrive in it.
    const saturated = round.arrivals === 0 || round.blocked > round.arrivals / 4
    if (!saturated) {
      if (round.dropped > round.good / 4) return Math.min(limit, target)
      return latency < HEADROOM * known ? Math.max(limit, 2 * peak) : limit
    }
    const slowed = target < 0.7 * limit && latency > HEADROOM * known
    if (slowed || (latency > 1.2 * known && now >= this.nextProbe)) {
      this.probe = { start: now, latency, throughput }
      return limit / 2
    }
    // Up at once, and down by halves of the gap, since one noisy round should not idle the dependency.
    return target > limit ? Math.min(target, 2 * limit) : (limit + target) / 2
  }
}
