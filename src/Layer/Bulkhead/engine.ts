import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { BulkheadFullError, type StoreError } from "../../Errors.ts"
import { retryAfterOf } from "../../internal/duration.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { guarded } from "../../internal/fibers.ts"
import { type Cancellable, frameOf, measured } from "../../internal/frame.ts"
import { KeyTable } from "../../internal/keyTable.ts"
import { errorOf, verdictOf } from "../../internal/outcome.ts"
import { rankOf } from "../../internal/priority.ts"
import { nowOf } from "../../internal/time.ts"
import { setTimer, type Timer } from "../../internal/timers.ts"
import { Waiter, WaitQueue } from "../../internal/waitQueue.ts"
import { Lease } from "../../Store/lease.ts"
import { StoreWaiters } from "../../Store/waiters.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { Engine } from "../engine.ts"
import { AdaptiveLimit } from "./adaptive.ts"
import type { BulkheadCall, Settings } from "./options.ts"

/** How long an idle key's adaptive limit is remembered. */
const REMEMBER_MS = 300_000

class Permit extends Waiter<BulkheadFullError> {
  /** Set once it has been granted or queued. */
  partition: Partition | undefined = undefined
  held = false
  timer: Timer | undefined = undefined
}

/** The permits of one key. */
class Partition extends WaitQueue<Permit> {
  readonly key: string
  running = 0
  adaptive: AdaptiveLimit | undefined = undefined
  sampledAt = -Infinity

  constructor(key: string) {
    super()
    this.key = key
  }
}

type Failure = BulkheadFullError | StoreError

export class BulkheadEngine extends Engine<Settings, BulkheadCall, Failure> {
  readonly storeWaiters = new StoreWaiters((env) => this.changed(env))
  // Sums over all keys.
  private running = 0
  private queued = 0
  private adaptiveLimits = 0
  private readonly table = new KeyTable<Partition>((partition, now, needsRoom) => {
    if (partition.running > 0 || partition.size > 0) return false
    if (!needsRoom && now - partition.sampledAt < REMEMBER_MS) return false
    this.adaptiveLimits -= partition.adaptive?.limit ?? 0
    return true
  })

  override configure(settings: Settings, env: Env): void {
    this.settings = settings
    this.adaptiveLimits = 0
    for (const partition of this.table.entries.values()) {
      if (settings.concurrency !== "adaptive") partition.adaptive = undefined
      else (partition.adaptive ??= new AdaptiveLimit(settings, nowOf(env))).set(partition.adaptive.limit, settings)
      this.adaptiveLimits += partition.adaptive?.limit ?? 0
      this.serve(partition)
    }
    this.storeWaiters.wakeAll()
    this.changed(env)
  }

  report(): object {
    return {
      keys: this.table.entries.size,
      running: this.running,
      queued: this.queued + this.storeWaiters.size,
      limit: this.totalLimit()
    }
  }

  localState(key: string): {
    readonly limit: number
    readonly running: number
    readonly queued: number
    readonly queue: number
  } {
    const partition = this.table.entries.get(key) ?? new Partition(key)
    const { concurrency } = this.settings
    const limit =
      concurrency === "adaptive" ? (partition.adaptive ?? new AdaptiveLimit(this.settings, 0)).limit : concurrency
    return {
      limit,
      running: partition.running,
      queued: partition.size + this.storeWaiters.waiting(key),
      queue: this.queueFor(limit)
    }
  }

  /** Forgets what was learnt. Permits stay with their holders. */
  reset(key: string, env: Env): void {
    const partition = this.table.entries.get(key)
    if (partition === undefined) return
    partition.adaptive = undefined
    this.configure(this.settings, env)
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BulkheadCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | Failure, R> {
    return this.settings.shared ? this.protectShared(self, call, fiber) : this.protectLocal(self, call, fiber)
  }

  private protectLocal<A, E, R>(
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
          : Effect.flatMap(wait, () => this.run(self, call, permit))
      },
      () => this.leave(permit)
    )
  }

  private limitOf(partition: Partition): number {
    return partition.adaptive?.limit ?? (this.settings.concurrency as number)
  }

  private queueFor(limit: number): number {
    return this.settings.queue ?? Math.max(Math.min(16, limit + 1), Math.ceil(limit / 2))
  }

  private totalLimit(): number {
    const { concurrency } = this.settings
    return concurrency === "adaptive" ? this.adaptiveLimits : concurrency * Math.max(1, this.table.entries.size)
  }

  private changed(env: Env): void {
    hubOf(env)?.deliver(env, {
      _tag: "BulkheadChanged",
      name: this.name,
      running: this.running,
      queued: this.queued + this.storeWaiters.size,
      limit: this.totalLimit()
    })
  }

  private partitionOf(key: string, env: Env): Partition | undefined {
    return this.table.entries.get(key) ?? this.table.add(key, nowOf(env), this.settings.maxKeys, this.newPartition)
  }

  private readonly newPartition = (now: number, key: string): Partition => {
    const partition = new Partition(key)
    if (this.settings.concurrency === "adaptive") {
      partition.adaptive = new AdaptiveLimit(this.settings, now)
      this.adaptiveLimits += partition.adaptive.limit
    }
    return partition
  }

  /** Undefined if the permit was free. */
  private enter(
    permit: Permit,
    { key = "", priority }: BulkheadCall
  ): Effect.Effect<void, BulkheadFullError> | undefined {
    const { fiber } = permit
    const partition = this.partitionOf(key, fiber)
    if (partition === undefined) return this.refuse(fiber, BulkheadFullError, key, "too-many-keys")
    const limit = this.limitOf(partition)
    partition.adaptive?.arrive(nowOf(fiber), partition.running)
    // Waiters are served the moment a permit is free, so there are none to overtake here.
    if (partition.running < limit) {
      this.grant(permit, partition)
      this.changed(fiber)
      return undefined
    }

    const { maxWait } = this.settings
    const lane = rankOf(priority)
    const full = partition.size >= this.queueFor(limit)
    const last = full ? partition.last() : undefined
    if (maxWait === 0 || (full && (last === undefined || last.lane >= lane)))
      return this.refuse(fiber, BulkheadFullError, key, "full")
    const now = nowOf(fiber)
    if (this.tooLate(permit, partition, now)) return this.refuse(fiber, BulkheadFullError, key, "deadline")
    if (last !== undefined) this.expel(last, partition, "shed")
    permit.partition = partition
    partition.push(permit, lane)
    this.queued++
    permit.timer = setTimer(fiber, now, now + maxWait, () => this.expel(permit, partition, "max-wait"))
    this.changed(fiber)
    return Effect.map(permit.wait(), () => this.waited(fiber, key, nowOf(fiber) - now))
  }

  /** An adaptive bulkhead knows how long a call takes, and spends no permit on one that cannot end in time. */
  private tooLate(permit: Permit, partition: Partition, now: number): boolean {
    return frameOf(permit.fiber).deadline <= now + (partition.adaptive?.latency ?? 0)
  }

  private grant(permit: Permit, partition: Partition): void {
    permit.partition = partition
    permit.held = true
    partition.running++
    this.running++
  }

  private dequeue(permit: Permit, partition: Partition): void {
    permit.timer?.cancel()
    if (partition.remove(permit)) this.queued--
  }

  private expel(permit: Permit, partition: Partition, reason: BulkheadFullError["reason"]): void {
    this.dequeue(permit, partition)
    permit.wake(Effect.suspend(() => this.refuse(permit.fiber, BulkheadFullError, partition.key, reason)))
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
  }

  private leave(permit: Permit): undefined {
    const { partition } = permit
    if (partition === undefined) return
    if (permit.held) {
      partition.running--
      this.running--
      this.serve(partition)
    } else this.dequeue(permit, partition)
    this.changed(permit.fiber)
  }

  private run<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BulkheadCall,
    { partition, fiber }: Permit
  ): Effect.Effect<A, E, R> {
    if (partition?.adaptive === undefined) return self
    return measured(fiber, self, (exit, ran, now) => {
      const { adaptive } = partition
      const verdict = verdictOf(exit, call, fiber, ran)
      if (adaptive === undefined || verdict === "ignored") return
      // Any other error says nothing about load, and its latency is not that of real work.
      const isDrop = Exit.isSuccess(exit) || call.when !== undefined || retryAfterOf(errorOf(exit)) !== undefined
      if (verdict === "failure" && !isDrop) return
      this.adaptiveLimits -= adaptive.limit
      adaptive.complete(now, ran, verdict !== "success", partition.running - 1, this.settings)
      this.adaptiveLimits += adaptive.limit
      partition.sampledAt = now
    })
  }

  private protectShared<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BulkheadCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | Failure, R> {
    const { key = "", onStoreError } = call
    const { maxWait, queue = 0, ttl } = this.settings
    const lease = new Lease(fiber, this.access, { stage: "bulkhead", name: this.name, key }, ttl)
    const permit = new Permit(fiber)
    let renewal: Cancellable | undefined
    const turn = (): Effect.Effect<void, Failure> =>
      this.storeWaiters.acquire<Failure>(fiber, {
        key,
        lane: rankOf(call.priority),
        queue,
        maxWait,
        ask: lease.ask(() => this.localState(key).limit, true),
        exact: false,
        refuse: (reason) =>
          this.refuse(fiber, BulkheadFullError, key, reason === "queue-full" || maxWait === 0 ? "full" : reason),
        waited: (millis) => this.waited(fiber, key, millis)
      })
    return guarded(
      () =>
        Effect.matchEffect(turn(), {
          onSuccess: (): Effect.Effect<A, E | Failure, R> => {
            // The lease also counts locally, so that falling back to local state does not double the limit.
            const partition = this.partitionOf(key, fiber)
            if (partition === undefined) return this.refuse(fiber, BulkheadFullError, key, "too-many-keys")
            this.grant(permit, partition)
            renewal = lease.keep(() => {})
            this.changed(fiber)
            return self
          },
          onFailure: (error): Effect.Effect<A, E | Failure, R> => {
            if (error._tag !== "StoreError" || onStoreError === "fail") return Effect.fail(error)
            return onStoreError === "allow" ? self : this.protectLocal(self, call, fiber)
          }
        }),
      (exit) => {
        renewal?.cancel()
        this.leave(permit)
        const now = nowOf(fiber)
        return lease.release(exit, () => this.storeWaiters.wakeFirst(key, now))
      }
    )
  }
}
