import * as Effect from "effect/Effect"
import type { BulkheadFullError } from "../../Errors.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { holding } from "../../internal/call/holds.ts"
import { afterQueue } from "../../internal/call/waits.ts"
import { KeyTable } from "../../internal/collections/keyTable.ts"
import { rankIn } from "../../internal/call/frame.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { shortKey } from "../../internal/text/text.ts"
import { nowOf } from "../../internal/time/time.ts"
import { AdaptiveLimit } from "./adaptive/limit.ts"
import { Pacer } from "./adaptive/pacer.ts"
import type { BulkheadCall } from "./options.ts"
import { type LocalBulkhead, Partition, Permit, type Totals } from "./partition.ts"
import type { Occupancy } from "./rules.ts"

/** How long an idle key's adaptive limit is remembered. */
const REMEMBER_MS = 300_000

/** The permits and queues in this process, for all keys. */
export class LocalPermits implements Totals {
  running = 0
  queued = 0
  private readonly engine: LocalBulkhead
  /** The sum of the adaptive limits. */
  private readonly limits = { sum: 0 }
  readonly table = new KeyTable<Partition>(({ pacer, queue, running }, now, needsRoom) => {
    if (running > 0 || queue.size > 0) return false
    if (pacer !== undefined && !needsRoom && now - pacer.sampledAt < REMEMBER_MS) return false
    pacer?.retire()
    return true
  })

  constructor(engine: LocalBulkhead) {
    this.engine = engine
  }

  get keys(): number {
    return this.table.entries.size
  }

  get totalLimit(): number {
    const { concurrency } = this.engine.settings
    return concurrency === "adaptive" ? this.limits.sum : concurrency * Math.max(1, this.keys)
  }

  occupancyOf(key: string): Occupancy {
    const { settings } = this.engine
    const limit = (): number =>
      settings.concurrency === "adaptive" ? new AdaptiveLimit(settings).limit : settings.concurrency
    return this.table.entries.get(key)?.occupancy ?? { limit: limit(), running: 0, queued: 0 }
  }

  /** The permits that refused calls still keep. */
  keptPermits(key: string, env: Env): number {
    return this.table.entries.get(key)?.pacer?.adaptive.keptPermits(nowOf(env)) ?? 0
  }

  /** Gives the key's adaptive limit proof of overload that it cannot see itself. */
  strained(key: string, env: Env): void {
    this.table.entries.get(key)?.pacer?.adaptive.strained(nowOf(env))
  }

  /** Called after the engine's settings have changed. */
  reconfigured(env: Env): void {
    for (const partition of this.table.entries.values()) {
      this.setPacer(partition, false)
      partition.expelTooHeavy()
      partition.serve(env)
    }
  }

  /** Makes the key's adaptive limit start over. Permits stay with their holders. */
  reset(key: string, env: Env): void {
    const partition = this.table.entries.get(key)
    if (partition === undefined) return
    this.setPacer(partition, true)
    partition.serve(env)
    this.engine.changed(env)
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BulkheadCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | BulkheadFullError, R> {
    const { key = "", permits: weight = 1 } = call
    let takenFrom: Partition | undefined
    const enter = (): Effect.Effect<A, E | BulkheadFullError, R> => {
      const partition = this.partitionOf(key, fiber)
      if (call.tenant !== undefined || partition?.isFree(weight) !== true) return this.request(self, call, fiber)
      partition.count(weight)
      takenFrom = partition
      this.engine.changed(fiber)
      return holding(fiber, self, this, partition.key, weight)
    }
    return guarded(Effect.suspend(enter), () => {
      if (takenFrom === undefined) return undefined
      takenFrom.count(-weight)
      takenFrom.serve(fiber)
      this.engine.changed(fiber)
      return undefined
    })
  }

  /** The way in for a call that may have to wait, or that an adaptive limit must hear of. */
  private request<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BulkheadCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | BulkheadFullError, R> {
    const { key = "" } = call
    const permit = new Permit(fiber)
    permit.rank = rankIn(call.priority, fiber)
    permit.weight = call.permits ?? 1
    permit.tenant = call.tenant && shortKey(call.tenant)
    return guarded(
      Effect.suspend(() => {
        const partition = this.partitionOf(key, fiber)
        if (partition === undefined) return this.engine.refuse(fiber, "BulkheadFullError", key, "too-many-keys")
        const wait = partition.enter(permit)
        if (permit.partition !== undefined) this.engine.changed(fiber)
        return wait === undefined
          ? this.run(self, call, permit)
          : Effect.flatMap(wait, () => afterQueue(fiber, () => this.run(self, call, permit)))
      }),
      () => this.leave(permit)
    )
  }

  /** Gives back the permit or the queue place. */
  private leave(permit: Permit): undefined {
    if (permit.partition === undefined) return
    permit.partition.leave(permit)
    this.engine.changed(permit.fiber)
  }

  private partitionOf(key: string, env: Env): Partition | undefined {
    return (
      this.table.entries.get(key) ?? this.table.add(key, nowOf(env), this.engine.settings.maxKeys, this.newPartition)
    )
  }

  private readonly newPartition = (_now: number, key: string): Partition => {
    const partition = new Partition(this.engine, this, key)
    this.setPacer(partition, true)
    return partition
  }

  private setPacer(partition: Partition, afresh: boolean): void {
    const isAdaptive = this.engine.settings.concurrency === "adaptive"
    if (isAdaptive && !afresh && partition.pacer !== undefined) return partition.pacer.reconfigured()
    partition.pacer?.retire()
    partition.pacer = isAdaptive ? new Pacer(partition, this.engine, this.limits) : undefined
  }

  private run<A, E, R>(self: Effect.Effect<A, E, R>, call: BulkheadCall, permit: Permit): Effect.Effect<A, E, R> {
    const { key, pacer } = permit.partition!
    const held = Effect.suspend(() => holding(permit.fiber, self, this, key, permit.weight))
    return pacer === undefined ? held : pacer.measure(held, call, permit)
  }
}
