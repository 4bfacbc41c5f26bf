/**
 * Finds a concurrency limit. By Little's law, a dependency that completes X calls a millisecond, each taking B when
 * nothing queues, is busy with X * B calls. The limit is set half as high again: that grows it while throughput follows,
 * and holds it once throughput does not.
 *
 * B cannot be seen under overload, where an average drifts up and a minimum goes stale. So now and then the limit is
 * halved until throughput falls, and B is measured there.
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
  /** The time in which less than half of the limit was in use. */
  slack = 0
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
  /** The best throughput since just before the first. */
  throughput: number
}

export class AdaptiveLimit {
  limit: number
  /** The latest mean latency. */
  latency = 0
  private baseline: number | undefined
  private round: Round
  private probe: Probe | undefined
  private nextProbe = -Infinity
  private seenAt: number
  /** At first the limit doubles with each turnover of calls, for as long as throughput follows. */
  private starting: { readonly throughput: number } | undefined = { throughput: 0 }

  constructor(bounds: Bounds, now: number) {
    this.limit = INITIAL
    this.round = new Round(now, 0)
    this.seenAt = now
    this.set(INITIAL, bounds)
  }

  set(limit: number, bounds: Bounds): void {
    this.limit = Math.max(bounds.minConcurrency, Math.min(bounds.maxConcurrency, Math.floor(limit)))
  }

  /** Notes a call that has found `running` others. */
  arrive(now: number, running: number): void {
    const round = this.passed(now, running)
    round.arrivals++
    if (running >= this.limit) round.blocked++
    round.peak = Math.max(round.peak, running + 1)
  }

  /** Notes a call that has ended, leaving `running` others. */
  complete(now: number, latency: number, dropped: boolean, running: number, bounds: Bounds): void {
    const round = this.passed(now, running + 1)
    if (round.settling > 0) {
      round.settling--
      round.slack = 0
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
    const turnedOver = this.starting !== undefined && calls >= this.limit && round.blocked > 0
    if (elapsed < MIN_ROUND_MS || !(failing || enough || turnedOver)) return
    const before = this.limit
    this.set(this.next(round, now, running, bounds), bounds)
    const turnover = Math.max(running, Math.min(this.limit, 2 * running))
    this.round = new Round(
      now,
      this.starting === undefined && Math.abs(this.limit - before) > before / 10 ? turnover : 0
    )
  }

  /** Accounts for the time since the last arrival or end, in which `running` calls ran. */
  private passed(now: number, running: number): Round {
    if (running < this.limit / 2) this.round.slack += now - this.seenAt
    this.seenAt = now
    return this.round
  }

  private next(round: Round, now: number, running: number, bounds: Bounds): number {
    const { limit, probe } = this
    const peak = Math.min(limit, Math.max(round.peak, running + 1))
    if (round.dropped > round.good) {
      this.probe = undefined
      this.starting = undefined
      // No lower than the number of calls that the dependency was serving well all along.
      return Math.max(peak / 2, Math.round(round.latency / (now - round.start)))
    }
    const latency = (this.latency = Math.max(round.latency / round.good, 1e-3))
    const measured = round.good / (now - round.start)
    // Between bursts the permits stand idle, which says nothing of what the dependency can do during one.
    const bursty = round.slack > 0.4 * (now - round.start) && round.dropped < round.good / 10
    const throughput = bursty ? peak / latency : measured
    const known = (this.baseline ??= latency)

    if (probe !== undefined) return this.probed(probe, latency, throughput, bursty, now, bounds)

    // Callers that wait in the queue for the whole round never arrive in it.
    const saturated = round.arrivals === 0 || round.blocked > round.arrivals / 4
    if (this.starting !== undefined && saturated) {
      const rising =
        throughput > 1.25 * this.starting.throughput && latency < 2 * known && round.dropped < round.good / 10
      this.starting = rising ? { throughput } : undefined
      return rising ? 2 * limit : this.startProbe(latency, throughput, now)
    }
    this.starting = undefined

    const roomy = latency < HEADROOM * known ? Math.max(limit, 2 * peak) : limit
    // The quick calls of a burst end first and the slow ones last, so its rounds differ this much with no queue at all.
    if (bursty && latency > known / 2 && latency < 2 * known) return roomy
    if (latency < known) this.baseline = known + (latency - known) / 4
    const target = HEADROOM * throughput * known + 2
    if (!saturated) {
      if (round.dropped > round.good / 4) return Math.min(limit, target)
      return roomy
    }
    const slowed = target < 0.7 * limit && latency > HEADROOM * known
    if (slowed || (latency > 1.2 * known && now >= this.nextProbe)) return this.startProbe(latency, throughput, now)
    // Up at once, and down by halves of the gap, since one noisy round should not idle the dependency.
    return target > limit ? Math.min(target, 2 * limit) : (limit + target) / 2
  }

  private startProbe(latency: number, throughput: number, now: number): number {
    this.probe = { start: now, latency, throughput }
    return this.limit / 2
  }

  private probed(
    probe: Probe,
    latency: number,
    throughput: number,
    bursty: boolean,
    now: number,
    bounds: Bounds
  ): number {
    const known = this.baseline!
    const asKnown = latency > 0.8 * known && latency < 1.25 * known
    // Calls still queue if half the limit has cost no throughput. If it has cut latency, they may.
    const queueing = throughput > 0.88 * probe.throughput || (!asKnown && latency < 0.7 * probe.latency)
    // Under bursts, a higher baseline needs two rounds that agree. One alone may be the tail of a burst.
    const unconfirmed = bursty && latency >= 1.25 * known && Math.abs(latency - probe.latency) > 0.15 * latency
    probe.latency = latency
    probe.throughput = Math.max(throughput, probe.throughput)
    if ((queueing || unconfirmed) && this.limit > bounds.minConcurrency) return this.limit / 2
    this.probe = undefined
    this.baseline = asKnown ? (known + latency) / 2 : latency
    // Probing costs throughput, so it takes a small part of the time. A surprise is checked again sooner.
    this.nextProbe = now + Math.max(MIN_PROBE_GAP_MS, (asKnown ? 10 : 3) * (now - probe.start))
    return HEADROOM * probe.throughput * this.baseline + 2
  }
}
