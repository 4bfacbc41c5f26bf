import { EPSILON } from "../../../internal/time/time.ts"
import { Estimates, FIRST_CALLS, type LoadSignal, type Sample } from "./estimates.ts"
import { isProbeSlot, LimitProbe, SLOT_MS } from "./probe.ts"
import {
  fittedWindow,
  gapFor,
  isOutage,
  isStray,
  LEAST_WINDOW,
  OPENING_RATIO,
  patienceFor,
  roomyWindow,
  showsOverload,
  TARGET_RATIO,
  targetLatency,
  wasLetDown
} from "./rules.ts"

export interface Bounds {
  readonly minConcurrency: number
  readonly maxConcurrency: number
}

/** The time, and the state of the key's queue. */
export interface Moment {
  readonly now: number
  readonly wall: number
  readonly running: number
  /** How long the oldest waiter has waited. */
  readonly longestWait: number
  readonly random: () => number
}

/** What `end` needs to know of a call's start. */
export interface Sent {
  readonly at: number
  readonly load: number
  readonly isFirst: boolean
  /** Sent at a probe's pace, so that it says nothing about the window. */
  readonly isPaced: boolean
  readonly measuredBy: LimitProbe | undefined
}

const FIRST_WINDOW = 20
/** A proof of overload, and a standing queue, hold for this many round trips, but no less than these times. */
const PROOF_ROUND_TRIPS = 4
const OVERLOAD_MS = SLOT_MS
const STANDING_MS = 1000
/** Slowness that is shorter than this may be a pause, such as for garbage collection. */
const HICCUP_MS = 1000
/** A window that an outage has shrunk says nothing after this long without calls. */
const FORGET_MS = 30_000
const FORGET_ROUND_TRIPS = 10
/** How long an answer is taken to take while there have been only refusals. */
const GUESSED_LATENCY_MS = 100
/** A latency of zero, as under a test's clock, would be divided by. */
const LEAST_LATENCY_MS = 1e-3

/** Finds how many calls one dependency can work on at once. It is plain state, and is told the time. */
export class AdaptiveLimit {
  /** How long a try may take, as of the latest call. */
  timeout = Infinity
  private bounds: Bounds
  private window = FIRST_WINDOW
  private known = new Estimates()
  private started = 0
  private activeAt = -Infinity
  private overloadAt = -Infinity
  /** When latency was last within the target. */
  private quickAt = -Infinity
  /** For each priority, when a waiter was last shed. */
  private readonly shedAt: Array<number> = []
  /** When the newest call that was served had been sent. */
  private servedUpTo = -Infinity
  /** The first start since a call was last served. */
  private unansweredSince = Infinity
  /** Until the dependency first slows or fails. A shed call then shows only that our own window is too small. */
  private isOpening = true
  private nextAt = -Infinity
  /** When the permits that refusals keep come free, in order. */
  private readonly kept: Array<number> = []
  private probe: LimitProbe | undefined
  private hasProbed = false
  private measuredNothing = false
  private lastedBeforeProbe = false
  private slot: number | undefined

  constructor(bounds: Bounds) {
    this.bounds = bounds
    this.setWindow(FIRST_WINDOW)
  }

  get limit(): number {
    return Math.max(1, Math.round(this.window))
  }

  /** The recent mean; 0 before the first answer. */
  get latency(): number {
    return this.known.latency
  }

  /** The permits that refusals keep. */
  keptPermits(now: number): number {
    return this.kept.filter((freeAt) => freeAt > now + EPSILON).length
  }

  setBounds(bounds: Bounds): void {
    this.bounds = bounds
    this.setWindow(this.window)
  }

  /** Brings it up to date. Call it before the questions below. */
  advance(moment: Moment): void {
    const { now, random, running } = moment
    if (running === 0 && this.isForgotten(now)) this.startOver()
    while ((this.kept[0] ?? Infinity) <= now + EPSILON) this.kept.shift()
    if (this.probe?.isOver(now) === true) this.conclude(this.probe, now)
    this.considerProbe(moment)
    this.probe?.advance(now, running, random)
  }

  /** When the next call may start, or the question is worth asking again. Infinity if a call must end first. */
  opensAt(now: number, running: number): number {
    const { minConcurrency } = this.bounds
    if (minConcurrency > 1 && running < minConcurrency) return now
    const paced = this.probe?.holdsBack(now) === true ? this.probe.opensAt(running) : this.nextAt
    const over = running + this.kept.length - this.limit
    return over < 0 ? paced : Math.max(paced, this.kept[over] ?? Infinity)
  }

  /** Whether waiters of this priority have lately been shed, so that the newest goes first. */
  isStanding(now: number, rank: number): boolean {
    return this.isRecent(this.shedAt[rank] ?? -Infinity, now, STANDING_MS)
  }

  patience(now: number, rank: number): number {
    return patienceFor(this.known.latency, this.timeout, this.isStanding(now, rank))
  }

  /** Notes a call that got no permit. What our own probe delayed proves nothing. */
  shed(now: number, rank: number): void {
    if (this.probe !== undefined) return
    this.shedAt[rank] = now
    if (!this.isOpening) this.overloadAt = now
  }

  strained(now: number): void {
    this.isOpening = false
    this.overloadAt = now
  }

  /** Notes a call that starts, making `running` in all. */
  start(now: number, running: number): Sent {
    const probe = this.probe?.holdsBack(now) === true ? this.probe : undefined
    if (probe === undefined) this.nextAt = now + gapFor(this.window, this.known)
    this.activeAt = now
    this.unansweredSince = Math.min(this.unansweredSince, now)
    return {
      at: now,
      load: Math.min(running + this.kept.length, this.window),
      isFirst: ++this.started <= FIRST_CALLS,
      isPaced: probe !== undefined,
      measuredBy: probe?.start(now) === true ? probe : undefined
    }
  }

  /** Notes a call's end. Without an `ending`, it said nothing about load. */
  end(sent: Sent, now: number, ending: LoadSignal | undefined, ran: number): void {
    const latency = Math.max(ran, LEAST_LATENCY_MS)
    const isOvertaken = this.servedUpTo > sent.at
    const signal = ending === "timedOut" && isStray(ran, isOvertaken, this.known.servedLatency) ? undefined : ending
    if (signal === "served") {
      this.servedUpTo = Math.max(this.servedUpTo, sent.at)
      this.unansweredSince = Infinity
    }
    this.activeAt = now
    sent.measuredBy?.end(signal === "served" ? latency : undefined)
    if (signal === undefined) return
    if (!sent.isPaced) this.learn({ signal, latency, load: sent.load, isFirst: sent.isFirst }, now)
    // A refusal is quick. Were its permit free at once, the window would not bound the rate.
    const freeAt = sent.at + (this.known.latency || GUESSED_LATENCY_MS)
    if (signal === "refused" && freeAt > now) this.kept.push(Math.max(freeAt, this.kept.at(-1) ?? now))
  }

  /** Notes the end of a call whose caller left, `lasted` after it had asked for a permit. */
  abandon(sent: Sent, now: number, lasted: number): void {
    this.end(sent, now, wasLetDown(lasted, now - this.unansweredSince, this.known.base) ? "refused" : undefined, 0)
  }

  private learn(sample: Sample, now: number): void {
    const { known, timeout } = this
    known.observe(sample, this.window)
    // With nothing but refusals there is no latency to go by.
    if (known.answers === 0) return this.setWindow(Math.max(1, known.load * known.served))
    const noise = known.noise(this.window)
    if (showsOverload(known, timeout, true, noise)) this.isOpening = false
    if (known.latency <= targetLatency(known.base, timeout)) this.quickAt = now
    if (showsOverload(known, timeout, this.isOverloaded(now), noise)) this.overloadAt = now
    if (this.isOverloaded(now)) return this.setWindow(fittedWindow(known, timeout))
    this.setWindow(Math.max(this.window, roomyWindow(known, timeout), this.isOpening ? OPENING_RATIO * known.load : 0))
  }

  private considerProbe({ longestWait, now, running, wall }: Moment): void {
    const { known, slot: before } = this
    const slot = (this.slot = Math.floor(wall / SLOT_MS))
    if (isOutage(this.window, known)) this.probe = undefined
    if (known.answers < FIRST_CALLS || isOutage(this.window, known)) return
    const isOverloaded = this.isOverloaded(now)
    if (slot !== (before ?? slot) && (this.probe === undefined || this.probe.isSolo)) {
      const isSlow = known.latency > targetLatency(known.base, this.timeout) + known.noise(this.window)
      const inDoubt = isOverloaded || isSlow || longestWait > known.latency
      if (inDoubt && isProbeSlot(slot, known.latency, isOverloaded && known.confirmed ? known.base : 0))
        return this.startProbe(now - (wall - slot * SLOT_MS), now, running, false)
    }
    // The first proof of overload does not wait for a slot, since the window would rest on a guess until then.
    if (isOverloaded && !this.hasProbed) this.startProbe(now, now, running, true)
  }

  private startProbe(begin: number, now: number, running: number, isSolo: boolean): void {
    this.probe = new LimitProbe(begin, running, this.known, isSolo)
    this.probe.mustMeasure = this.measuredNothing
    this.hasProbed = true
    this.lastedBeforeProbe = now - this.quickAt >= HICCUP_MS
  }

  private conclude({ calls, isSolo, latencyBefore, sum }: LimitProbe, now: number): void {
    this.probe = undefined
    this.measuredNothing = calls === 0
    if (calls === 0) return
    if (isSolo) return this.known.correctGuess(sum / calls)
    // Latency that falls when the load does was time in a queue, unless it was a passing hiccup.
    const fell = latencyBefore > (TARGET_RATIO * sum) / calls + this.known.noise(this.window, calls)
    if (fell && this.lastedBeforeProbe) this.overloadAt = now
    this.known.adoptProbe(sum / calls, calls)
  }

  private isOverloaded(now: number): boolean {
    return this.isRecent(this.overloadAt, now, OVERLOAD_MS)
  }

  private isRecent(at: number, now: number, leastMs: number): boolean {
    return now - at < Math.max(leastMs, PROOF_ROUND_TRIPS * this.known.latency)
  }

  private isForgotten(now: number): boolean {
    const idle = now - this.activeAt
    return this.window < FIRST_WINDOW && idle > Math.max(FORGET_MS, FORGET_ROUND_TRIPS * this.known.latency)
  }

  private startOver(): void {
    this.known = new Estimates()
    this.started = 0
    this.probe = undefined
    this.hasProbed = false
    this.isOpening = true
    this.setWindow(FIRST_WINDOW)
  }

  private setWindow(window: number): void {
    const { maxConcurrency, minConcurrency } = this.bounds
    this.window = Math.min(maxConcurrency, Math.max(minConcurrency > 1 ? minConcurrency : LEAST_WINDOW, window))
  }
}
