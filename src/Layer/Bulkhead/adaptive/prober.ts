import type { TenantCosts } from "./costs.ts"
import { type Estimates, FIRST_CALLS } from "./estimates.ts"
import type { Overload } from "./overload.ts"
import { isAffordable, isProbeSlot, LimitProbe, SLOT_MS } from "./probe.ts"
import { isHeldBack, isSlow, looseLatency, NEAR_TIMEOUT } from "./rules.ts"

/** A verdict stands for this many round trips before another probe is made outside the slots. */
const VERDICT_ROUND_TRIPS = 2
/** Work has become harder if the base is this many times what it was, though the rate has been cut by this factor. */
const HARDER_RATIO = 1.5
const CUT_RATIO = 6
/** Slowness that is shorter than this may be a pause, such as for garbage collection. */
const HICCUP_MS = 1000
/** A probe judges refusals if there was one this recently. */
const REFUSING_MS = 1000
/** Fewer calls in flight than this are no queue worth limiting. */
const LEAST_QUEUE = 4
/** A probe's pace is for the busy tenants, which are taken to have at least this share of the load. */
const LEAST_BUSY = 0.3
/** A queue is back if this many calls in a row are slow. */
const RELAPSE_CALLS = 5

/** What a limit tells its prober. `quiet` counts the quiet tenants' calls among those `running`. */
export interface Situation {
  readonly now: number
  readonly wall: number
  readonly running: number
  readonly quiet: number
  readonly longestWait: number
  readonly hasBacklog: boolean
  readonly window: number
  readonly timeout: number
}

/** Why calls were slow: they queued at the dependency, or its work has become harder. */
export type Verdict = "queue" | "harder"

/** Decides when to probe, and what a probe has shown. */
export class Prober {
  probe: LimitProbe | undefined
  /** When latency was last within the target, and when a call was last refused. */
  quickAt = -Infinity
  refusedAt = -Infinity
  private readonly known: Estimates
  private readonly overload: Overload
  private readonly costs: TenantCosts
  private last: { readonly at: number; readonly calls: number } | undefined
  /** Whether a probe has begun since the present overload did. */
  private isOverloadProbed = false
  /** Set after a verdict that other clients' load may have spoiled. The next slot checks it. */
  private owesSlot = false
  /** The calls sent in this time will show whether a queue has come back, and this many in a row have done so. */
  private relapse: { readonly from: number; readonly to: number; calls: number } | undefined
  private slot: number | undefined

  constructor(known: Estimates, overload: Overload, costs: TenantCosts) {
    this.known = known
    this.overload = overload
    this.costs = costs
  }

  /** Starts a probe if one is due. `isPointless` says that there is no load to take away. */
  consider(situation: Situation, isPointless: boolean): void {
    const { known, overload, slot: before } = this
    const { longestWait, now, timeout, wall, window } = situation
    const slot = (this.slot = Math.floor(wall / SLOT_MS))
    if (isPointless) this.probe = undefined
    if (isPointless || known.answers < FIRST_CALLS) return
    const { latency, unloaded } = known
    const isHolding = isHeldBack(longestWait, known, timeout) || overload.wasShed(now)
    const inDoubt = isHolding && isSlow(unloaded, timeout, known.noise(window))
    // So near the timeout, there is no time to wait for a probe's verdict.
    if (inDoubt && latency > NEAR_TIMEOUT * timeout) overload.strained(now)
    const isOverloaded = overload.holds(now)
    this.isOverloadProbed = isOverloaded && (this.isOverloadProbed || this.probe !== undefined)
    // A slot replaces a probe that runs on its own, unless calls are so slow that to start again would idle for seconds.
    const isFree = this.probe === undefined || (this.probe.occasion.isSolo && latency < HICCUP_MS)
    if (slot !== (before ?? slot) && isFree) {
      const hasTime = isAffordable(latency, timeout)
      const isPressed = isOverloaded || this.owesSlot || (longestWait > latency && (inDoubt || hasTime))
      const isDue = isProbeSlot(slot, latency, isOverloaded && known.confirmed ? known.base : 0)
      if (isDue && (isPressed || (latency > looseLatency(unloaded) && hasTime)))
        return this.start(situation, now - (wall - slot * SLOT_MS), { isSolo: false, isPressed, isHolding })
    }
    // A new overload or doubt does not wait for a slot, since the window would rest on a guess until then.
    const hasVerdict = now - (this.last?.at ?? -Infinity) <= VERDICT_ROUND_TRIPS * latency
    const isNew = isOverloaded ? !this.isOverloadProbed : inDoubt && !hasVerdict
    if (isNew && this.probe === undefined && !(this.owesSlot && !known.isFailing))
      this.start(situation, now, { isSolo: true, isPressed: true, isHolding })
  }

  /** Ends a probe that is over, and learns from it. `perMs` is the rate that the dependency has lately served. */
  conclude(now: number, window: number, perMs: number): Verdict | undefined {
    const { known, probe } = this
    if (probe?.isOver(now) !== true) return undefined
    const { calls, latencyUnderLoad, mean, occasion, servedAnyway } = probe
    this.probe = undefined
    this.last = { at: now, calls }
    this.costs.conclude()
    if (calls === 0) return undefined
    const hasFallen = probe.hasFallen(known.noise(window, calls))
    const usualLoad = perMs * latencyUnderLoad
    const isHarder =
      !occasion.isSolo &&
      !known.isFailing &&
      probe.hasStayed &&
      mean > HARDER_RATIO * known.base &&
      usualLoad > CUT_RATIO * known.load
    // No queue of ours is in that latency. Other clients' may be, so it lets the window grow but is not yet the base.
    if (occasion.isSolo && probe.hasStayed && !known.isFailing) known.light = mean
    if (occasion.isSolo) known.correctGuess(mean)
    else known.adoptProbe(mean, calls)
    if (servedAnyway !== undefined) known.baseServed = servedAnyway
    else if (calls > 1) known.adoptServed(probe.served, calls)
    this.owesSlot = isHarder || (occasion.isSolo && servedAnyway === undefined && !known.isClearlyHarder)
    // With no backlog, the work may just have become easier. A queue comes back with the calls that the probe delayed.
    this.relapse = hasFallen && !occasion.hasBacklog ? { from: probe.until, to: now + known.base, calls: 0 } : undefined
    if (hasFallen && occasion.hasBacklog) return this.proveQueue(now)
    if (servedAnyway !== undefined || isHarder) this.overload.disproved()
    if (!isHarder) return undefined
    known.base = Math.max(known.base, Math.min(mean, latencyUnderLoad))
    known.load = usualLoad
    return "harder"
  }

  /** Notes the latency of a call that was sent `at`, in case it shows that a queue has come back. */
  watch(at: number, latency: number, now: number): Verdict | undefined {
    const { relapse } = this
    if (relapse === undefined || at < relapse.from || at > relapse.to) return undefined
    relapse.calls = latency > looseLatency(this.known) ? relapse.calls + 1 : 0
    return relapse.calls === RELAPSE_CALLS ? this.proveQueue(now) : undefined
  }

  private proveQueue(now: number): Verdict {
    this.overload.queued(now)
    this.isOverloadProbed = true
    return "queue"
  }

  private start(
    { hasBacklog, now, quiet, running, timeout }: Situation,
    begin: number,
    { isHolding, isPressed, isSolo }: Record<"isSolo" | "isPressed" | "isHolding", boolean>
  ): void {
    const { known, probe: replaced } = this
    const isOverloaded = (this.isOverloadProbed = this.overload.holds(now))
    const latency = (isOverloaded ? this.costs.trueLatency : undefined) ?? known.latency
    // A server's handlers can run far past their deadline. A probe that went by that latency would idle for as long.
    const scale = Math.min(1, timeout / latency)
    const before = {
      ...known.withBase(known.base),
      latency: scale * latency,
      load: scale * known.load * Math.max(LEAST_BUSY, 1 - quiet / (running || 1))
    }
    this.probe = new LimitProbe(begin, running - quiet, before, {
      isSolo,
      isPressed: isPressed || isHolding || replaced !== undefined,
      mayConvict: isSolo || (now - this.quickAt >= HICCUP_MS && (isPressed || running >= LEAST_QUEUE)),
      mustMeasure: !isOverloaded || this.last?.calls === 0,
      hasBacklog: isOverloaded || (replaced?.occasion.hasBacklog ?? hasBacklog),
      awaitsVerdict: (isSolo || hasBacklog) && !isOverloaded,
      countsRefusals: (isSolo || known.isFailing) && now - this.refusedAt < REFUSING_MS
    })
  }
}
