/** What an adaptive limit knows of its dependency. All durations are milliseconds. */

/** The first calls have the least queue ahead of them, and give the first guess at the base latency. */
export const FIRST_CALLS = 10

/** Means cover about one round trip of calls, but no fewer than this. */
const LEAST_MEMORY = 4
/** Below this window, calls are seconds apart, and only the latest answer is news. */
const SPARSE_WINDOW = 0.5
/** The share served is a mean of ones and zeros, and so needs more calls than latency does. */
const SERVED_MEMORY = 1.5
const VARIANCE_MEMORY = 10
/** One answer moves the mean as if it took at most this many times as long. */
const OUTLIER = 10
/** A probe weighs against at most this many calls of earlier probes, or this many probes like it if that is more. */
const POOLED_CALLS = 20
const POOLED_PROBES = 2
/** A probe of n calls is a surprise if it differs from the base by more than this share, over the root of n. */
const SURPRISE = 2.5
const CONVINCING_CALLS = 4
/** After a change, the old base counts as at most this many times what the probe saw. */
const OLD_BASE_CAP = 2

/** A probe that no other client has joined raises the base by at most this factor. */
const GUESS_ERROR = 3

/** This many calls in flight make no queue of our own. */
const LEAST_LIGHT_LOAD = 3
/** A load is light up to this many times one that met no queue. It cannot explain latency of this many times the base. */
const LIGHT_RATIO = 1.5
const CLEARLY_HARDER = 3

/** Serving less than this share of the usual is overload. */
export const LEAST_SERVED = 0.75
/** A probe in which refusals were gone weighs against this many calls from before. */
const REFUSAL_MEMORY = 10

/** `"timedOut"` has a latency, of at least its timeout. A refusal's latency is not that of real work. */
export type LoadSignal = "served" | "timedOut" | "refused"

export interface Sample {
  readonly signal: LoadSignal
  readonly latency: number
  /** The calls in flight when it was sent, itself included. */
  readonly load: number
  /** Whether it was one of the `FIRST_CALLS`. */
  readonly isFirst: boolean
  /** Whether a call that was sent after it has been served already. Such calls are the slow ones of their time. */
  readonly isOvertaken?: boolean
}

export type Observations = Pick<Estimates, "base" | "latency" | "load" | "served" | "baseServed" | "probed">

export class Estimates {
  /** Recent means: of latency, of the calls in flight, and of the share of calls that were served. */
  latency = 0
  load = 0
  served = 1
  /** The latency when nothing queues at the dependency; 0 until there is a guess. */
  base = 0
  /** The share of calls that is served when the load is low. Some callers may be refused whatever the load. */
  baseServed = 1
  /** The latency of calls that met no more load than was lately carried with no queue. If that is high, the work is harder. */
  light = 0
  /** That load. */
  lightLoad = LEAST_LIGHT_LOAD
  /** Whether a probe has measured the base, and whether the latest probe agreed with the one before. */
  probed = false
  confirmed = false
  /** The calls that had a latency. */
  answers = 0
  /** The mean latency of the last few calls that were served. */
  servedLatency = 0
  private ended = 0
  private variance = 0
  private baseCalls = 0
  /** Which way the last probe surprised, if it did. */
  private lastSurprise = 0

  /** Whether fewer calls are served than at low load, and not by chance. */
  get isFailing(): boolean {
    const { baseServed, load, served } = this
    const noise = Math.sqrt((2 * baseServed * (1 - baseServed)) / this.servedMemory(load))
    return served < LEAST_SERVED * baseServed - Math.min(noise, baseServed / 2)
  }

  /** With the base raised to what calls take at a light load. Only growth rests on that, and no limit. */
  get unloaded(): Observations {
    return this.withBase(this.isClearlyHarder ? this.light : this.base)
  }

  get isClearlyHarder(): boolean {
    return this.light > CLEARLY_HARDER * this.base
  }

  withBase(base: number): Observations {
    const { baseServed, latency, load, probed, served } = this
    return { base, baseServed, latency, load, probed, served }
  }

  /** Notes that the present load meets no queue. */
  carriedLightly(): void {
    this.lightLoad = Math.max(LEAST_LIGHT_LOAD, LIGHT_RATIO * this.load)
  }

  observe({ isFirst, isOvertaken, latency, load, signal }: Sample, window: number): void {
    const isSparse = window < SPARSE_WINDOW
    const memory = isSparse ? 1 : this.memory(window)
    const servedMemory = isSparse ? 2 : this.servedMemory(Math.min(this.load, 2 * window))
    this.served += (Number(signal === "served") - this.served) / servedMemory
    this.load += (load - this.load) / Math.min(++this.ended, memory)
    if (signal === "refused") return
    if (signal === "served")
      this.servedLatency += (latency - this.servedLatency) / (this.servedLatency === 0 ? 1 : LEAST_MEMORY)

    if (signal === "served" && load <= this.lightLoad && isOvertaken !== true) this.light += (latency - this.light) / 2

    if (this.answers > 0)
      this.variance +=
        ((latency - this.latency) ** 2 - this.variance) / Math.min(this.answers, VARIANCE_MEMORY * memory)
    const bounded = this.answers > 0 ? Math.min(latency, OUTLIER * Math.max(this.latency, this.base)) : latency
    this.latency += (bounded - this.latency) / Math.min(++this.answers, memory)

    // Until a probe, the base is the mean of the first calls, or any mean since that is surely lower.
    if (this.probed) return
    if (signal === "served" && (isFirst || this.baseCalls === 0)) this.base += (latency - this.base) / ++this.baseCalls
    else if (this.base === 0) this.base = latency
    else if (this.answers > FIRST_CALLS) this.base = Math.min(this.base, this.latency + this.noise(window))
  }

  /** Takes the mean latency of a probe's calls. A small client gets a call or two a probe, so probes are pooled. */
  adoptProbe(mean: number, calls: number): void {
    const isSurprise = Math.max(mean / this.base, this.base / mean) > 1 + SURPRISE / Math.sqrt(calls)
    const surprise = isSurprise ? Math.sign(mean - this.base) : 0
    // One odd call is chance. Many are a change, and so are two probes in a row.
    const hasChanged = !this.probed || (isSurprise && (calls >= CONVINCING_CALLS || surprise === this.lastSurprise))
    const weight = hasChanged ? 1 : Math.min(Math.max(POOLED_CALLS, POOLED_PROBES * calls), this.baseCalls)
    const before = hasChanged ? Math.min(this.base, OLD_BASE_CAP * mean) : this.base
    this.baseCalls = weight + calls
    this.base = (weight * before + calls * mean) / this.baseCalls
    this.confirmed = this.probed && !isSurprise
    this.probed = true
    this.lastSurprise = surprise
  }

  /** Takes the share of a probe's `calls` that was served, if that was better than under load. */
  adoptServed(share: number, calls: number): void {
    this.baseServed += ((share - this.baseServed) * calls) / (calls + REFUSAL_MEMORY)
  }

  /** Takes the mean of a probe that no other client joined. Their queue may be in it, so it raises the base only so far. */
  correctGuess(mean: number): void {
    this.base = Math.min(GUESS_ERROR * this.base, mean)
  }

  /** The highest that the base may well be. Where a few calls take most of the time, a probe can miss them all. */
  get highestBase(): number {
    return (
      this.base +
      (2 * Math.max(0, Math.sqrt(this.variance) - Math.max(this.latency, this.base))) /
        Math.sqrt(Math.max(1, this.baseCalls))
    )
  }

  /** Two standard errors of the difference between `latency` and a mean of `calls` others. */
  noise(window: number, calls: number = Infinity): number {
    return 2 * Math.sqrt(this.variance * (1 / this.memory(window) + 1 / calls))
  }

  /** The fewer calls are served at best, the more are needed to tell a change from chance. */
  private servedMemory(load: number): number {
    return Math.max(LEAST_MEMORY / this.baseServed ** 2, SERVED_MEMORY * load)
  }

  private memory(window: number): number {
    return Math.max(LEAST_MEMORY, Math.min(this.load, window))
  }
}
