import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { BulkheadFullError } from "../../Errors.ts"
import { retryAfterOf } from "../../internal/duration.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { afterQueue, measured } from "../../internal/frame.ts"
import { guarded } from "../../internal/guarded.ts"
import { holding, type Pool, whenNested } from "../../internal/holds.ts"
import { KeyTable } from "../../internal/keyTable.ts"
import { errorOf, verdictOf } from "../../internal/outcome.ts"
import { priorities, rankOf } from "../../internal/priority.ts"
import { nowOf } from "../../internal/time.ts"
import { type Cancellable, setTimer, type Timer } from "../../internal/timers.ts"
import { Waiter } from "../../internal/waiter.ts"
import { WaitQueue } from "../../internal/waitQueue.ts"
import type { Engine } from "../engine.ts"
import { AdaptiveLimit } from "./adaptive.ts"
import type { BulkheadCall, Settings } from "./options.ts"
import { isTooLate, loadSignalOf, type Occupancy, onArrival } from "./rules.ts"

/** How long an idle key's adaptive limit is remembered. */
const REMEMBER_MS = 300_000

/** Above every priority. */
const NESTED_LANE = priorities.length

/** One call's claim on a permit. */
export class Permit extends Waiter<BulkheadFullError> {
  /** Set once it has been granted or queued. */
  partition: Partition | undefined = undefined
  held = false
  timer: Timer | undefined = undefined
  nesting: Cancellable | undefined = undefined
}

/** The permits of one key. */
class Partition extends WaitQueue<Permit> implements Pool {
  readonly key: string
  running = 0
  blocked = 0
  adaptive: AdaptiveLimit | undefined = undefined
  sampledAt = -Infinity

  constructor(key: string) {
    super()
    this.key = key
  }
}

type Owner = Engine<Settings, never, unknown> & { changed(env: Env): void }

/** The permits and queues in this process, for all keys. */
export class LocalPermits {
  /** Sums over all keys. */
  running = 0
  queued = 0
  private adaptiveLimits = 0
  private readonly engine: Owner
  private readonly table = new KeyTable<Partition>((partition, now, needsRoom) => {
    if (partition.running > 0 || partition.size > 0) return false
    if (!needsRoom && now - partition.sampledAt < REMEMBER_MS) return false
    this.adaptiveLimits -= partition.adaptive?.limit ?? 0
    return true
  })

  constructor(engine: Owner) {
    this.engine = engine
  }

  get keys(): number {
    return this.table.entries.size
  }

  get totalLimit(): number {
    const { concurrency } = this.engine.settings
    return concurrency === "adaptive" ? this.adaptiveLimits : concurrency * Math.max(1, this.keys)
  }

  occupancyOf(key: string): Occupancy {
    return this.occupancy(this.table.entries.get(key) ?? this.blankPartition(0, key))
  }

  /** Called after the engine's settings have changed. */
  reconfigured(env: Env): void {
    const { settings } = this.engine
    this.adaptiveLimits = 0
    for (const partition of this.table.entries.values()) {
      if (settings.concurrency !== "adaptive") partition.adaptive = undefined
      else (partition.adaptive ??= new AdaptiveLimit(settings, nowOf(env))).set(partition.adaptive.limit, settings)
      this.adaptiveLimits += partition.adaptive?.limit ?? 0
      this.serve(partition)
    }
  }

  /** Makes the key's adaptive limit start over. Permits stay with their holders. */
  reset(key: string, env: Env): void {
    const partition = this.table.entries.get(key)
    if (partition === undefined) return
    partition.adaptive = undefined
    this.reconfigured(env)
    this.engine.changed(env)
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BulkheadCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | BulkheadFullError, R> {
    const permit = new Permit(fiber)
    return guarded(
      () => {
        const wait = this.enter(permit, call)
        return wait === undefined
          ? this.run(self, call, permit)
          : Effect.flatMap(wait, () => afterQueue(fiber, () => this.run(self, call, permit)))
      },
      () => this.leave(permit)
    )
  }

  /** Counts a permit that the store has granted, whatever the limit. False if there is no room for the key. */
  count(permit: Permit, key: string): boolean {
    const partition = this.partitionOf(key, permit.fiber)
    if (partition === undefined) return false
    this.grant(permit, partition)
    this.engine.changed(permit.fiber)
    return true
  }

  /** Whether every permit's holder waits for a call inside it, which waits for a permit. */
  isDeadlocked(key: string): boolean {
    const partition = this.table.entries.get(key)
    return partition !== undefined && partition.blocked >= Math.max(partition.running, this.limitOf(partition))
  }

  /** Runs `self` as the holder of the permit. */
  holding<A, E, R>(self: Effect.Effect<A, E, R>, { fiber, partition }: Permit): Effect.Effect<A, E, R> {
    return holding(fiber, self, this, partition!.key, partition)
  }

  /** Gives back the permit or the queue place. */
  leave(permit: Permit): undefined {
    const { partition } = permit
    if (partition === undefined) return
    if (permit.held) {
      partition.running--
      this.running--
      this.serve(partition)
    } else this.dequeue(permit, partition)
    this.engine.changed(permit.fiber)
  }

  private limitOf(partition: Partition): number {
    return partition.adaptive?.limit ?? (this.engine.settings.concurrency as number)
  }

  private occupancy(partition: Partition): Occupancy {
    const { running, size } = partition
    return {
      limit: this.limitOf(partition),
      running,
      queued: size,
      lowestRank: size === 0 ? undefined : partition.last()!.lane
    }
  }

  private partitionOf(key: string, env: Env): Partition | undefined {
    return (
      this.table.entries.get(key) ?? this.table.add(key, nowOf(env), this.engine.settings.maxKeys, this.newPartition)
    )
  }

  private blankPartition(now: number, key: string): Partition {
    const { settings } = this.engine
    const partition = new Partition(key)
    if (settings.concurrency === "adaptive") partition.adaptive = new AdaptiveLimit(settings, now)
    return partition
  }

  private readonly newPartition = (now: number, key: string): Partition => {
    const partition = this.blankPartition(now, key)
    this.adaptiveLimits += partition.adaptive?.limit ?? 0
    return partition
  }

  /** Grants, queues or refuses. Undefined if the permit was free. */
  private enter(
    permit: Permit,
    { key = "", priority }: BulkheadCall
  ): Effect.Effect<void, BulkheadFullError> | undefined {
    const { engine } = this
    const { fiber } = permit
    const partition = this.partitionOf(key, fiber)
    if (partition === undefined) return engine.refuse(fiber, BulkheadFullError, key, "too-many-keys")
    partition.adaptive?.arrive(nowOf(fiber), partition.running)
    const rank = rankOf(priority)
    const arrival = onArrival(this.occupancy(partition), engine.settings, rank)
    if (arrival === "run") {
      this.grant(permit, partition)
      engine.changed(fiber)
      return undefined
    }
    if (arrival === "full") return engine.refuse(fiber, BulkheadFullError, key, "full")
    const now = nowOf(fiber)
    if (this.tooLate(permit, partition, now)) return engine.refuse(fiber, BulkheadFullError, key, "deadline")
    if (arrival === "displace") this.expel(partition.last()!, partition, "shed")
    permit.partition = partition
    partition.push(permit, rank)
    this.queued++
    permit.timer = setTimer(fiber, now, now + engine.settings.maxWait, () => this.expel(permit, partition, "max-wait"))
    permit.nesting = whenNested(fiber, this, key, () => this.promote(permit, partition))
    engine.changed(fiber)
    return Effect.map(permit.wait(), () => engine.waited(fiber, key, nowOf(fiber) - now))
  }

  private tooLate(permit: Permit, partition: Partition, now: number): boolean {
    return isTooLate(permit.frame.deadline, now, partition.adaptive?.latency ?? 0)
  }

  private grant(permit: Permit, partition: Partition): void {
    permit.partition = partition
    permit.held = true
    partition.running++
    this.running++
  }

  private dequeue(permit: Permit, partition: Partition): void {
    permit.timer?.cancel()
    permit.nesting?.cancel()
    if (partition.remove(permit)) this.queued--
  }

  private expel(permit: Permit, partition: Partition, reason: BulkheadFullError["reason"]): void {
    this.dequeue(permit, partition)
    permit.wake(Effect.suspend(() => this.engine.refuse(permit.fiber, BulkheadFullError, partition.key, reason)))
  }

  /** A call whose caller holds a permit goes first, since that permit is idle until it has run. */
  private promote(permit: Permit, partition: Partition): void {
    if (this.isDeadlocked(partition.key)) return this.refuseNested(permit, partition)
    partition.remove(permit)
    partition.push(permit, NESTED_LANE)
  }

  private refuseNested(permit: Permit, partition: Partition): void {
    this.dequeue(permit, partition)
    permit.wake(Effect.suspend(() => this.engine.refuseNested(permit.fiber, BulkheadFullError, partition.key, "full")))
  }

  private serve(partition: Partition): void {
    while (partition.size > 0 && partition.running < this.limitOf(partition)) {
      const permit = partition.first()!
      if (this.tooLate(permit, partition, nowOf(permit.fiber))) this.expel(permit, partition, "deadline")
      else {
        this.dequeue(permit, partition)
        this.grant(permit, partition)
        permit.wake(Effect.void)
      }
    }
    // Lowering the limit can leave only holders that wait for a call inside them.
    while (partition.blocked > 0 && partition.size > 0 && this.isDeadlocked(partition.key))
      this.refuseNested(partition.first()!, partition)
  }

  private run<A, E, R>(self: Effect.Effect<A, E, R>, call: BulkheadCall, permit: Permit): Effect.Effect<A, E, R> {
    const { fiber, partition } = permit
    if (partition?.adaptive === undefined) return this.holding(self, permit)
    const held = Effect.suspend(() => this.holding(self, permit))
    return measured(fiber, held, (exit, ran, now) => {
      const { adaptive } = partition
      const isRefusal = Exit.isSuccess(exit) || call.when !== undefined || retryAfterOf(errorOf(exit)) !== undefined
      const signal = loadSignalOf(verdictOf(exit, call, fiber, ran), isRefusal)
      if (adaptive === undefined || signal === undefined) return
      this.adaptiveLimits -= adaptive.limit
      adaptive.complete(now, ran, signal === "dropped", partition.running - 1, this.engine.settings)
      this.adaptiveLimits += adaptive.limit
      partition.sampledAt = now
    })
  }
}
