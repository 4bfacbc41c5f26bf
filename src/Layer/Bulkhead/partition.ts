import * as Effect from "effect/Effect"
import type { BulkheadFullError } from "../../Errors.ts"
import { watchForDeadlock } from "../../internal/call/deadlocks.ts"
import type { Env } from "../../internal/platform/env.ts"
import { nowOf } from "../../internal/time/time.ts"
import { setTimer, type Timer } from "../../internal/time/timers.ts"
import { hurry, NESTED_LANE, Waiter } from "../../internal/call/waiter.ts"
import { FairQueue } from "../../internal/collections/fairQueue.ts"
import { rankOf } from "../../internal/options/priority.ts"
import type { Engine } from "../engine.ts"
import type { AdaptiveLimit, Sent } from "./adaptive/limit.ts"
import type { Pacer } from "./adaptive/pacer.ts"
import type { Settings } from "./options.ts"
import { isDeadlocked, isTooLate, mayWait, mostPermitsFor, type Occupancy, onArrival, takesReserve } from "./rules.ts"

/** Permits are kept for other tenants for this long after one was seen. */
const MIXED_MS = 10_000

/** One call's claim on a permit. */
export class Permit extends Waiter<BulkheadFullError> {
  /** Set once it has been granted or queued. */
  partition: Partition | undefined = undefined
  held = false
  rank = 0
  /** Infinity if it never queued. */
  queuedAt = Infinity
  maxWaitTimer: Timer | undefined = undefined
  /** Set from when an adaptive limit lets it start until that limit has heard of its end. */
  sample: { readonly limit: AdaptiveLimit; readonly sent: Sent } | undefined = undefined
}

export type LocalBulkhead = Engine<Settings, never, unknown> & { readonly coldWait: number; changed(env: Env): void }

/** Sums over the partitions of one bulkhead. */
export interface Totals {
  running: number
  queued: number
}

/** The permits and the queue of one key. */
export class Partition {
  readonly key: string
  readonly queue = new FairQueue<Permit>(NESTED_LANE)
  running = 0
  pacer: Pacer | undefined = undefined
  /** The latest call's tenant, and when two calls in a row last had different ones. */
  private lastTenant: string | undefined = undefined
  private mixedAt = -Infinity
  private readonly engine: LocalBulkhead
  private readonly totals: Totals

  constructor(engine: LocalBulkhead, totals: Totals, key: string) {
    this.engine = engine
    this.totals = totals
    this.key = key
  }

  get limit(): number {
    return this.pacer?.adaptive.limit ?? (this.engine.settings.concurrency as number)
  }

  get occupancy(): Occupancy {
    const { limit, queue, running } = this
    return { limit, running, queued: queue.size }
  }

  /** Grants, queues or refuses. Undefined if the permit was free. */
  enter(permit: Permit): Effect.Effect<void, BulkheadFullError> | undefined {
    const { engine, key, pacer } = this
    const { fiber, rank } = permit
    if (pacer !== undefined) this.serve(fiber)
    // Permits may be free while a heavy call waits for more.
    const isOpen = pacer?.isOpen(fiber, permit.weight) ?? (this.queue.size === 0 || rank > this.queue.first()!.lane)
    const limit = !isOpen ? 0 : pacer === undefined ? this.limit : Infinity
    const arrival = onArrival(
      { ...this.occupancy, limit: this.isGreedy(permit) ? 0 : limit },
      engine.settings,
      permit.weight
    )
    if (arrival === "run") {
      this.grant(permit)
      return undefined
    }
    const now = nowOf(fiber)
    const displaced = arrival === "crowded" ? this.queue.displacedBy(rank, permit.tenant) : undefined
    const isFull = arrival !== "queue" && displaced === undefined
    if (isFull || this.isTooLate(permit, now)) {
      pacer?.adaptive.shed(now, rank)
      return engine.refuse(fiber, "BulkheadFullError", key, isFull ? "full" : "deadline")
    }
    if (displaced !== undefined) this.shed(displaced, "shed", now)
    this.enqueue(permit, now)
    // Its tenant's turn may come before that of a heavy waiter, for which a permit stands free.
    if (this.queue.hasTenants) this.serve(fiber)
    return Effect.map(permit.wait(), () => engine.waited(fiber, key, nowOf(fiber) - now))
  }

  /** Whether a call of this weight can start with nothing more to decide or to measure. */
  isFree(weight: number): boolean {
    return (
      this.pacer === undefined && this.queue.size === 0 && !this.queue.hasTenants && this.running + weight <= this.limit
    )
  }

  /** Counts permits that are taken, or with a negative `weight` given back. */
  count(weight: number, tenant?: string): void {
    this.queue.hold(tenant, weight)
    this.running += weight
    this.totals.running += weight
  }

  private grant(permit: Permit): void {
    permit.partition = this
    permit.held = true
    this.count(permit.weight, permit.tenant)
    this.pacer?.start(permit)
  }

  /** Gives back the permit or the queue place. */
  leave(permit: Permit): void {
    const { fiber, sample } = permit
    if (permit.held) {
      this.count(-permit.weight, permit.tenant)
      sample?.limit.end(sample.sent, nowOf(fiber), undefined, 0)
    } else if (this.dequeue(permit)) this.pacer?.gaveUp(permit)
    this.serve(fiber)
  }

  /** Starts the waiters that there is room for. */
  serve(env: Env): void {
    const { pacer, queue } = this
    if (pacer === undefined)
      while (queue.size > 0 && this.running + queue.first()!.weight <= this.limit) this.admit(queue.first()!)
    else pacer.serve(env)
    // Lowering the limit can leave only holders that wait for a call inside them.
    queue.oldestIn(NESTED_LANE)?.nesting?.recheck()
    pacer?.setAlarm(env)
  }

  expelTooHeavy(): void {
    const most = mostPermitsFor(this.engine.settings)
    for (const permit of this.queue.toArray()) if (permit.weight > most) this.expel(permit, "full")
  }

  /** Gives a waiter its permit, unless it is too late for it. */
  admit(permit: Permit): void {
    const now = nowOf(permit.fiber)
    if (this.isTooLate(permit, now)) return this.shed(permit, "deadline", now)
    this.dequeue(permit)
    this.grant(permit)
    permit.wake(Effect.void)
  }

  /** Turns a waiter away for want of capacity. */
  shed(permit: Permit, reason: "shed" | "max-wait" | "deadline", now: number): void {
    this.pacer?.adaptive.shed(now, permit.rank)
    this.expel(permit, reason)
  }

  /** Where calls cannot wait, there is no queue to be fair in. So the last permits are kept from tenants that have their share. */
  private isGreedy({ fiber, rank, tenant, weight }: Permit): boolean {
    const { engine, queue } = this
    if ((tenant === undefined && !queue.hasTenants) || mayWait(engine.settings)) return false
    const now = nowOf(fiber)
    if (tenant !== this.lastTenant && this.running > 0) this.mixedAt = now
    this.lastTenant = tenant
    return (
      rank <= rankOf("normal") &&
      now - this.mixedAt < MIXED_MS &&
      takesReserve(this, queue.heldBy(tenant), queue.holders, weight)
    )
  }

  private isTooLate(permit: Permit, now: number): boolean {
    return isTooLate(permit.frame.deadline, now, this.pacer?.adaptive.expectedLatency ?? 0)
  }

  private enqueue(permit: Permit, now: number): void {
    const { fiber } = permit
    permit.partition = this
    permit.queuedAt = now
    this.queue.push(permit, permit.rank)
    this.totals.queued++
    permit.maxWaitTimer = setTimer(fiber, now, now + this.engine.settings.maxWait, () =>
      this.shed(permit, "max-wait", nowOf(fiber))
    )
    permit.nesting = watchForDeadlock(fiber, {
      owner: this.totals,
      key: this.key,
      isHopeless: (stuck) => isDeadlocked(this, stuck, permit.weight),
      hurry: () => hurry(this.queue, permit) && this.serve(fiber),
      giveUp: () => this.refuseNested(permit)
    })
    this.pacer?.setAlarm(fiber)
  }

  /** False if it was not queued. */
  private dequeue(permit: Permit): boolean {
    permit.maxWaitTimer?.cancel()
    permit.nesting?.cancel()
    this.pacer?.releaseAlarm(permit)
    if (!this.queue.remove(permit)) return false
    this.totals.queued--
    return true
  }

  private expel(permit: Permit, reason: BulkheadFullError["reason"]): void {
    this.dequeue(permit)
    permit.wake(Effect.suspend(() => this.engine.refuse(permit.fiber, "BulkheadFullError", this.key, reason)))
  }

  private refuseNested(permit: Permit): void {
    this.dequeue(permit)
    permit.wake(Effect.suspend(() => this.engine.refuseNested(permit.fiber, "BulkheadFullError", this.key, "full")))
  }
}
