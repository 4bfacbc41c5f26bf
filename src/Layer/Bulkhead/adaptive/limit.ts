import { EPSILON } from "../../../internal/time/time.ts"
import { TenantCosts } from "./costs.ts"
import { Estimates, FIRST_CALLS, type LoadSignal, type Sample } from "./estimates.ts"
import { Overload } from "./overload.ts"
import type { LimitProbe } from "./probe.ts"
import { Prober, type Verdict } from "./prober.ts"
import {
  burstWait,
  FIRST_WINDOW,
  fittedWindow,
  gapFor,
  gapPastWindow,
  growthPatience,
  isOutage,
  isStray,
  LEAST_WINDOW,
  openingWindow,
  patienceFor,
  roomyWindow,
  silenceFor,
  spareOf,
  TARGET_RATIO,
  targetLatency,
  wasLetDown
} from "./rules.ts"
import { Throughput } from "./throughput.ts"

export interface Bounds {
  readonly minConcurrency: number
  readonly maxConcurrency: number
}

/** The time, and the state of the key's queue. */
export interface Moment {
  readonly now: number
  readonly wall: number
  readonly running: number
  readonly queued: number
  /** Whether one of several tenants has a long line. Sending more would then only make the others queue at the dependency. */
  readonly hasNoisyTenant?: boolean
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
  readonly tenant: string | undefined
  /** Sent for a quiet tenant while others wait. Such a call passes a probe, and its latency is left out of the means. */
  readonly isQuiet: boolean
  readonly measuredBy: LimitProbe | undefined
}

/** Refusals come back before answers do. So the first ones prove nothing, until this time has passed. */
const EARLY_MS = 1000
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
  private overload = new Overload(this.known)
  private throughput = new Throughput()
  private readonly costs = new TenantCosts()
  private prober = new Prober(this.known, this.overload, this.costs)
  private started = 0
  private firstStartAt = Infinity
  private lastStartAt = -Infinity
  private queued = 0
  private hasBacklog = false
  private hasNoisyTenant = false
  /** The quiet tenants' calls in flight. */
  private quiet = 0
  /** How many calls have started since two last overlapped. */
  private startedAlone = FIRST_CALLS
  private activeAt = -Infinity
  /** When the newest call that was served had been sent. */
  private servedUpTo = -Infinity
  /** The first start since a call was last served. */
  private unansweredSince = Infinity
  private nextAt = -Infinity
  /** When the permits that refusals keep come free, in order. */
  private readonly kept: Array<number> = []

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

  /** How long a call that starts now should take. After a backlog, the mean says more about calls that are long gone. */
  get expectedLatency(): number {
    return Math.min(this.known.latency, TARGET_RATIO * this.known.unloaded.base)
  }

  get hasServed(): boolean {
    return this.servedUpTo > -Infinity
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
    this.queued = moment.queued
    this.hasNoisyTenant = moment.hasNoisyTenant === true
    this.hasBacklog = moment.longestWait > this.known.latency / 4
    if (running + moment.queued > 1) this.startedAlone = 0
    if (running === 0 && this.isForgotten(now)) this.startOver()
    while ((this.kept[0] ?? Infinity) <= now + EPSILON) this.kept.shift()
    const { known, overload, prober } = this
    this.follow(prober.conclude(now, this.window, this.throughput.perMs))
    if (moment.longestWait > known.base / 2 && overload.holds(now)) overload.queued(now)
    const { hasBacklog, quiet, timeout, window } = this
    prober.consider({ ...moment, hasBacklog, quiet, timeout, window }, isOutage(window, known) || this.isSequential)
    if (this.isProbing(now)) this.probe!.latencyUnderLoad = known.latency
    this.probe?.advance(now, running - quiet, random)
  }

  private get probe(): LimitProbe | undefined {
    return this.prober.probe
  }

  /** Quiet tenants are set apart only while they leave most of the window to the others, whose calls then show the load. */
  private spares(ofQuietTenant: boolean): boolean {
    return ofQuietTenant && 2 * this.quiet < this.limit - 1
  }

  private isProbing(now: number): boolean {
    return this.probe?.holdsBack(now) === true
  }

  /** When the next call may start, or the question is worth asking again. Infinity if a call must end first. */
  opensAt(now: number, running: number, ofQuietTenant: boolean = false): number {
    const { minConcurrency } = this.bounds
    if (minConcurrency > 1 && running < minConcurrency) return now
    const paced =
      this.isProbing(now) && !this.spares(ofQuietTenant) ? this.probe!.opensAt(running - this.quiet) : this.nextAt
    const over = running + this.kept.length - this.limit
    // After the limit has fallen, it takes a while for the surplus to end. A quiet tenant is not to blame for that.
    if (over > 0 && this.spares(ofQuietTenant) && running < this.bounds.maxConcurrency) return now
    return over < 0 ? paced : Math.max(paced, Math.min(this.kept[over] ?? Infinity, this.widensAt(now, running)))
  }

  /** Whether the newest waiter of a priority goes first: some have lately been shed, or the oldest has waited long. */
  isStanding(now: number, rank: number, waited: number = 0): boolean {
    const { latency } = this.known
    const longest = Math.min(
      spareOf(latency, this.timeout) / 2,
      this.overload.holds(now) ? burstWait(latency) : Infinity
    )
    return this.wasShed(now, rank) || waited > longest
  }

  /** `isAlone` says that no other call waits or runs. */
  patience(now: number, isStanding: boolean, isAlone: boolean = false): number {
    const { known, probe, timeout, window } = this
    if (isAlone && this.isSequential) return Infinity
    if (this.overload.holds(now) || window >= this.bounds.maxConcurrency)
      return patienceFor(known.latency, timeout, isStanding)
    return growthPatience(
      Math.max(known.latency, probe?.latencyBefore ?? 0),
      known.unloaded.base,
      timeout,
      now - this.unansweredSince
    )
  }

  /** Notes a call that got no permit. What a probe delays is not the dependency's doing. */
  shed(now: number, rank: number): void {
    if (this.probe === undefined) this.overload.shed(now, rank)
  }

  wasShed(now: number, rank: number): boolean {
    return this.overload.wasShed(now, rank)
  }

  strained(now: number): void {
    this.overload.strained(now)
  }

  /** Notes a call that starts, making `running` in all. */
  start(now: number, running: number, tenant?: string, ofQuietTenant: boolean = false): Sent {
    const [isQuiet, isPaced] = [this.spares(ofQuietTenant), this.isProbing(now)]
    const probe = isPaced && !isQuiet ? this.probe : undefined
    this.quiet += Number(isQuiet)
    if (probe === undefined) this.nextAt = this.isSequential ? now : now + gapFor(this.window, this.known)
    if (running > this.limit && this.widensAt(now, running - 1) <= now + EPSILON) this.setWindow(running)
    this.startedAlone = running > 1 ? 0 : this.startedAlone + 1
    this.activeAt = this.lastStartAt = now
    this.firstStartAt = Math.min(this.firstStartAt, now)
    // Before the first answer, the silence widens the window. Only time with a call in flight counts for that.
    const isAfresh = running === 1 && this.known.answers === 0
    this.unansweredSince = isAfresh ? now : Math.min(this.unansweredSince, now)
    return {
      at: now,
      load: Math.min(running + this.kept.length, this.window),
      isFirst: ++this.started <= FIRST_CALLS,
      isPaced,
      tenant,
      isQuiet,
      measuredBy: probe?.start(now) === true ? probe : undefined
    }
  }

  /** Notes a call's end. Without an `ending`, it said nothing about load. */
  end(sent: Sent, now: number, ending: LoadSignal | undefined, ran: number): void {
    const latency = Math.max(ran, LEAST_LATENCY_MS)
    this.quiet -= Number(sent.isQuiet)
    const isOvertaken = this.servedUpTo > sent.at
    const signal = ending === "timedOut" && isStray(ran, isOvertaken, this.known.servedLatency) ? undefined : ending
    if (signal === "served") {
      this.servedUpTo = Math.max(this.servedUpTo, sent.at)
      this.unansweredSince = Infinity
      this.throughput.served(now, this.known.latency || latency, this.hasBacklog)
    }
    if (signal === "refused") this.prober.refusedAt = now
    this.activeAt = now
    sent.measuredBy?.end(signal, latency, sent.at)
    if (signal === undefined) return
    this.follow(this.prober.watch(sent.at, latency, now))
    if (signal === "served" && sent.measuredBy !== undefined) this.costs.measured(sent.tenant, latency)
    const levelled =
      signal === "served" && this.overload.holds(now)
        ? this.costs.levelled(sent.tenant, latency, this.known.base)
        : latency
    if (!sent.isPaced && !(sent.isQuiet && signal === "served"))
      this.learn({ signal, latency: levelled, load: sent.load, isFirst: sent.isFirst, isOvertaken }, now)
    // A refusal is quick. Were its permit free at once, the window would not bound the rate.
    const freeAt = sent.at + (this.known.latency || GUESSED_LATENCY_MS)
    if (signal === "refused" && freeAt > now) this.kept.push(Math.max(freeAt, this.kept.at(-1) ?? now))
  }

  /** Notes the end of a call whose caller left, `lasted` after it had asked for a permit. */
  abandon(sent: Sent, now: number, lasted: number): void {
    this.end(sent, now, wasLetDown(lasted, now - this.unansweredSince, this.known.base) ? "refused" : undefined, 0)
  }

  /** When a full window lets one more call pass, and so grows. */
  private widensAt(now: number, running: number): number {
    const { known, timeout } = this
    if (running >= this.bounds.maxConcurrency || this.overload.holds(now)) return Infinity
    if (known.answers === 0) return this.unansweredSince + silenceFor(running, timeout)
    if (this.hasNoisyTenant || (this.hasBacklog && this.throughput.hasPeaked)) return Infinity
    return this.lastStartAt + gapPastWindow(this.throughput.perMs, running, known.latency, timeout)
  }

  private learn(sample: Sample, now: number): void {
    const { known, queued, timeout, window } = this
    known.observe(sample, window)
    const isEarly = known.answers < FIRST_CALLS && now - this.firstStartAt < EARLY_MS && sample.signal !== "timedOut"
    if (known.isFailing && !isEarly) this.overload.strained(now)
    // With nothing but refusals there is no latency to go by.
    if (known.answers === 0) return this.setWindow(isEarly ? window : Math.max(1, known.load * known.served))
    if (known.latency <= targetLatency(known.base, timeout)) {
      this.prober.quickAt = now
      known.carriedLightly()
    }
    if (this.overload.holds(now)) {
      known.light = 0
      // Whether refusals come from the load is for the probe to say.
      if (this.probe?.occasion.countsRefusals !== true) this.setWindow(this.fitted)
      return
    }
    const { unloaded } = known
    const isQuick = known.latency <= targetLatency(unloaded.base, timeout)
    const opening = isQuick ? openingWindow(known, timeout, sample.load, window + queued) : 0
    this.setWindow(Math.max(window, roomyWindow(unloaded, timeout), opening))
  }

  private follow(verdict: Verdict | undefined): void {
    if (verdict === "queue") this.setWindow(this.fitted)
    // Sending less has not helped, so the earlier rate comes back.
    else if (verdict === "harder") this.setWindow(Math.max(this.window, this.known.load))
  }

  /** A caller who makes one call at a time limits itself, and has no load to take away. */
  private get isSequential(): boolean {
    return this.startedAlone >= FIRST_CALLS
  }

  /** Levelled latencies vary for a reason that is known, and so leave no doubt about the base. */
  private get fitted(): number {
    const { base, highestBase } = this.known
    return fittedWindow(this.known.withBase(this.costs.trueLatency === undefined ? highestBase : base), this.timeout)
  }

  private isForgotten(now: number): boolean {
    const idle = now - this.activeAt
    return this.window < FIRST_WINDOW && idle > Math.max(FORGET_MS, FORGET_ROUND_TRIPS * this.known.latency)
  }

  private startOver(): void {
    this.known = new Estimates()
    this.overload = new Overload(this.known)
    this.prober = new Prober(this.known, this.overload, this.costs)
    this.throughput = new Throughput()
    this.started = 0
    this.firstStartAt = this.unansweredSince = Infinity
    this.setWindow(FIRST_WINDOW)
  }

  private setWindow(window: number): void {
    const { maxConcurrency, minConcurrency } = this.bounds
    this.window = Math.min(maxConcurrency, Math.max(minConcurrency > 1 ? minConcurrency : LEAST_WINDOW, window))
  }
}
