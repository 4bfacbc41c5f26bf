import { EPSILON } from "../../../internal/time/time.ts"
import { TenantCosts } from "./costs.ts"
import { Estimates, FIRST_CALLS, LEAST_LIGHT_LOAD, type LoadSignal, type Sample } from "./estimates.ts"
import { isAffordable, isProbeSlot, LimitProbe, SLOT_MS } from "./probe.ts"
import {
  burstWait,
  FIRST_WINDOW,
  fittedWindow,
  gapFor,
  gapPastWindow,
  growthPatience,
  isHeldBack,
  isOutage,
  isSlow,
  isStray,
  LEAST_WINDOW,
  looseLatency,
  NEAR_TIMEOUT,
  type Observations,
  openingWindow,
  patienceFor,
  roomyWindow,
  silenceFor,
  spareOf,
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

/** A proof of overload, and a standing queue, hold for this many round trips, but no less than these times. */
const PROOF_ROUND_TRIPS = 4
const OVERLOAD_MS = SLOT_MS
const STANDING_MS = 1000
/** Refusals come back before answers do. So the first ones prove nothing, until this time has passed. */
const EARLY_MS = 1000
/** A verdict stands for this many round trips before another probe is made outside the slots. */
const VERDICT_ROUND_TRIPS = 2
/** Work has become harder if the base is this many times what it was, though the rate has been cut by this factor. */
const HARDER_RATIO = 1.5
const CUT_RATIO = 6
/** Slowness that is shorter than this may be a pause, such as for garbage collection. */
const HICCUP_MS = 1000
/** Fewer calls in flight than this are no queue worth limiting. */
const LEAST_QUEUE = 4
/** A probe's pace is for the busy tenants, which are taken to have at least this share of the load. */
const LEAST_BUSY = 0.3
/** A load is light up to this many times one that met no queue. It cannot explain latency of this many times the base. */
const LIGHT_RATIO = 1.5
const CLEARLY_HARDER = 3
/** A queue is back if this many calls in a row are slow. */
const RELAPSE_CALLS = 5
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
  private throughput = new Throughput()
  private readonly costs = new TenantCosts()
  private started = 0
  private firstStartAt = Infinity
  private lastStartAt = -Infinity
  private refusedAt = -Infinity
  private queued = 0
  private hasBacklog = false
  private hasNoisyTenant = false
  /** The quiet tenants' calls in flight. */
  private quiet = 0
  /** How many calls have started since two last overlapped. */
  private startedAlone = FIRST_CALLS
  private activeAt = -Infinity
  /** When failures or shed calls last showed overload. */
  private overloadAt = -Infinity
  /** When a queue at the dependency last did. That lapses sooner, since work that has become easier looks the same. */
  private queuedAt = -Infinity
  /** When latency was last within the target. */
  private quickAt = -Infinity
  /** For each priority, when a waiter was last shed. */
  private readonly shedAt: Array<number> = []
  /** When the newest call that was served had been sent. */
  private servedUpTo = -Infinity
  /** The first start since a call was last served. */
  private unansweredSince = Infinity
  private nextAt = -Infinity
  /** When the permits that refusals keep come free, in order. */
  private readonly kept: Array<number> = []
  private probe: LimitProbe | undefined
  private lastProbe: { readonly at: number; readonly calls: number } | undefined
  /** Whether a probe has begun since the present overload did. */
  private isOverloadProbed = false
  /** Set after a verdict that other clients' load may have spoiled. The next slot checks it. */
  private owesSlot = false
  /** The calls sent in this time will show whether a queue has come back, and this many in a row have done so. */
  private relapse: { readonly from: number; readonly to: number; calls: number } | undefined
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
    if (this.probe?.isOver(now) === true) this.conclude(this.probe, now)
    if (moment.longestWait > this.known.base / 2 && this.isOverloaded(now)) this.queuedAt = now
    this.considerProbe(moment)
    if (this.isProbing(now)) this.probe!.latencyUnderLoad = this.known.latency
    this.probe?.advance(now, running - this.quiet, random)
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
    const longest = Math.min(spareOf(latency, this.timeout) / 2, this.isOverloaded(now) ? burstWait(latency) : Infinity)
    return this.wasShed(now, rank) || waited > longest
  }

  /** `isAlone` says that no other call waits or runs. */
  patience(now: number, isStanding: boolean, isAlone: boolean = false): number {
    const { known, probe, timeout, window } = this
    if (isAlone && this.isSequential) return Infinity
    if (this.isOverloaded(now) || window >= this.bounds.maxConcurrency)
      return patienceFor(known.latency, timeout, isStanding)
    return growthPatience(
      Math.max(known.latency, probe?.latencyBefore ?? 0),
      this.unloaded.base,
      timeout,
      now - this.unansweredSince
    )
  }

  /** Notes a call that got no permit. That shows that an overload goes on, but never that one has begun. */
  shed(now: number, rank: number): void {
    if (this.probe !== undefined) return
    this.shedAt[rank] = now
    if (this.isOverloaded(now)) this.overloadAt = now
  }

  strained(now: number): void {
    this.overloadAt = now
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
    if (signal === "refused") this.refusedAt = now
    this.activeAt = now
    sent.measuredBy?.end(signal, latency, sent.at)
    if (signal === undefined) return
    this.watchForRelapse(sent, latency, now)
    if (signal === "served" && sent.measuredBy !== undefined) this.costs.measured(sent.tenant, latency)
    const levelled =
      signal === "served" && this.isOverloaded(now)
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
    if (running >= this.bounds.maxConcurrency || this.isOverloaded(now)) return Infinity
    if (known.answers === 0) return this.unansweredSince + silenceFor(running, timeout)
    if (this.hasNoisyTenant || (this.hasBacklog && this.throughput.hasPeaked)) return Infinity
    return this.lastStartAt + gapPastWindow(this.throughput.perMs, running, known.latency, timeout)
  }

  private learn(sample: Sample, now: number): void {
    const { known, queued, timeout, window } = this
    known.observe(sample, window)
    const isEarly = known.answers < FIRST_CALLS && now - this.firstStartAt < EARLY_MS && sample.signal !== "timedOut"
    if (known.isFailing && !isEarly) this.overloadAt = now
    // With nothing but refusals there is no latency to go by.
    if (known.answers === 0) return this.setWindow(isEarly ? window : Math.max(1, known.load * known.served))
    if (known.latency <= targetLatency(known.base, timeout)) {
      this.quickAt = now
      known.lightLoad = Math.max(LEAST_LIGHT_LOAD, LIGHT_RATIO * known.load)
    }
    if (this.isOverloaded(now)) {
      known.light = 0
      // Whether refusals come from the load is for the probe to say.
      if (this.probe?.occasion.countsRefusals !== true) this.setWindow(this.fitted)
      return
    }
    const { unloaded } = this
    const isQuick = known.latency <= targetLatency(unloaded.base, timeout)
    const opening = isQuick ? openingWindow(known, timeout, sample.load, window + queued) : 0
    this.setWindow(Math.max(window, roomyWindow(unloaded, timeout), opening))
  }

  private considerProbe({ longestWait, now, running, wall }: Moment): void {
    const { known, slot: before, timeout } = this
    const slot = (this.slot = Math.floor(wall / SLOT_MS))
    if (isOutage(this.window, known) || this.isSequential) {
      this.probe = undefined
      return
    }
    if (known.answers < FIRST_CALLS) return
    const { latency } = known
    const isHolding = isHeldBack(longestWait, known, timeout) || this.shedAt.some((_, rank) => this.wasShed(now, rank))
    const inDoubt = isHolding && this.isSlow
    // So near the timeout, there is no time to wait for a probe's verdict.
    if (inDoubt && latency > NEAR_TIMEOUT * timeout) this.overloadAt = now
    const isOverloaded = this.isOverloaded(now)
    this.isOverloadProbed = isOverloaded && (this.isOverloadProbed || this.probe !== undefined)
    const start = (begin: number, isSolo: boolean, isPressed: boolean): void => {
      this.isOverloadProbed = isOverloaded
      this.probe = new LimitProbe(
        begin,
        running - this.quiet,
        {
          ...this.withBase(known.base),
          latency: (isOverloaded ? this.costs.trueLatency : undefined) ?? latency,
          load: known.load * Math.max(LEAST_BUSY, 1 - this.quiet / (running || 1))
        },
        {
          isSolo,
          isPressed: isPressed || isHolding || this.probe !== undefined,
          mayConvict: isSolo || (now - this.quickAt >= HICCUP_MS && (isPressed || running >= LEAST_QUEUE)),
          mustMeasure: !isOverloaded || this.lastProbe?.calls === 0,
          hasBacklog:
            isOverloaded || this.probe?.occasion.hasBacklog === true || (this.probe === undefined && this.hasBacklog),
          awaitsVerdict: (isSolo || this.hasBacklog) && !isOverloaded,
          countsRefusals: isSolo && now - this.refusedAt < EARLY_MS
        }
      )
    }
    // A slot replaces a probe that runs on its own, unless calls are so slow that to start again would idle for seconds.
    const isFree = this.probe === undefined || (this.probe.occasion.isSolo && latency < HICCUP_MS)
    if (slot !== (before ?? slot) && isFree) {
      const isPressed = isOverloaded || this.owesSlot || longestWait > latency
      const isDue = isProbeSlot(slot, latency, isOverloaded && known.confirmed ? known.base : 0)
      if (isDue && (isPressed || (latency > looseLatency(this.unloaded) && isAffordable(latency, timeout))))
        return start(now - (wall - slot * SLOT_MS), false, isPressed)
    }
    // A new overload or doubt does not wait for a slot, since the window would rest on a guess until then.
    const hasVerdict = now - (this.lastProbe?.at ?? -Infinity) <= VERDICT_ROUND_TRIPS * latency
    const isNew = isOverloaded ? !this.isOverloadProbed : inDoubt && !hasVerdict
    if (isNew && this.probe === undefined && !(this.owesSlot && !known.isFailing)) start(now, true, true)
  }

  private conclude(probe: LimitProbe, now: number): void {
    const { known } = this
    const { calls, latencyUnderLoad, mean, occasion, servedAnyway } = probe
    this.probe = undefined
    this.lastProbe = { at: now, calls }
    this.costs.conclude()
    if (calls === 0) return
    const hasFallen = probe.hasFallen(known.noise(this.window, calls))
    const usualLoad = this.throughput.perMs * latencyUnderLoad
    const isHarder =
      !occasion.isSolo &&
      !known.isFailing &&
      probe.hasStayed &&
      mean > HARDER_RATIO * known.base &&
      usualLoad > CUT_RATIO * known.load
    if (occasion.isSolo) known.correctGuess(mean)
    else known.adoptProbe(mean, calls)
    if (servedAnyway !== undefined) known.baseServed = servedAnyway
    else if (calls > 1) known.adoptServed(probe.served, calls)
    this.owesSlot = isHarder || (occasion.isSolo && servedAnyway === undefined)
    // With no backlog, the work may just have become easier. A queue comes back with the calls that the probe delayed.
    this.relapse = hasFallen && !occasion.hasBacklog ? { from: probe.until, to: now + known.base, calls: 0 } : undefined
    if (hasFallen && occasion.hasBacklog) this.proveQueue(now)
    else if (servedAnyway !== undefined || isHarder) this.overloadAt = this.queuedAt = -Infinity
    if (!isHarder) return
    // Sending less has not helped, so the earlier rate comes back.
    known.base = Math.max(known.base, Math.min(mean, latencyUnderLoad))
    known.load = usualLoad
    this.setWindow(Math.max(this.window, usualLoad))
  }

  private watchForRelapse({ at }: Sent, latency: number, now: number): void {
    const { relapse } = this
    if (relapse === undefined || at < relapse.from || at > relapse.to) return
    relapse.calls = latency > looseLatency(this.known) ? relapse.calls + 1 : 0
    if (relapse.calls === RELAPSE_CALLS) this.proveQueue(now)
  }

  private proveQueue(now: number): void {
    this.queuedAt = now
    this.isOverloadProbed = true
    this.setWindow(this.fitted)
  }

  /** A caller who makes one call at a time limits itself, and has no load to take away. */
  private get isSequential(): boolean {
    return this.startedAlone >= FIRST_CALLS
  }

  /** What is known, with the base raised to what calls take at a light load. Only growth rests on that, and no limit. */
  private get unloaded(): Observations & Pick<Estimates, "probed"> {
    const { base, light } = this.known
    return this.withBase(light > CLEARLY_HARDER * base ? light : base)
  }

  /** Levelled latencies vary for a reason that is known, and so leave no doubt about the base. */
  private get fitted(): number {
    const { base, highestBase } = this.known
    return fittedWindow(this.withBase(this.costs.trueLatency === undefined ? highestBase : base), this.timeout)
  }

  private withBase(base: number): Observations & Pick<Estimates, "probed"> {
    const { baseServed, latency, load, probed, served } = this.known
    return { base, baseServed, latency, load, probed, served }
  }

  private get isSlow(): boolean {
    return isSlow(this.unloaded, this.timeout, this.known.noise(this.window))
  }

  wasShed(now: number, rank: number): boolean {
    return this.isRecent(this.shedAt[rank] ?? -Infinity, now, STANDING_MS)
  }

  private isOverloaded(now: number): boolean {
    return (
      this.isRecent(this.overloadAt, now, OVERLOAD_MS) ||
      now - this.queuedAt < Math.max(STANDING_MS, VERDICT_ROUND_TRIPS * this.known.base)
    )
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
    this.throughput = new Throughput()
    this.started = 0
    this.firstStartAt = this.unansweredSince = Infinity
    this.probe = this.lastProbe = undefined
    this.owesSlot = false
    this.setWindow(FIRST_WINDOW)
  }

  private setWindow(window: number): void {
    const { maxConcurrency, minConcurrency } = this.bounds
    this.window = Math.min(maxConcurrency, Math.max(minConcurrency > 1 ? minConcurrency : LEAST_WINDOW, window))
  }
}
