import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import { LockError, type StoreError } from "../../Errors.ts"
import type { DurationInput } from "../../internal/duration.ts"
import { type AnyFiber, type Env, envOf, guarded, nowOf } from "../../internal/env.ts"
import { cuttable, Frame, frameOf } from "../../internal/frame.ts"
import { DEFAULT_MAX_KEYS, maxKeys } from "../../internal/keyTable.ts"
import * as O from "../../internal/options.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { Engine } from "../engine.ts"
import {
  type Definition,
  type Exact,
  layerOf,
  makeService,
  method,
  type Reconfigurable,
  type Target,
  type WithOverrides
} from "../service.ts"
import type { StoreFor } from "../../Store/index.ts"
import { countLeases, Lease } from "../../Store/lease.ts"
import { StoreLink } from "../../Store/access.ts"
import { makeMemoryStore } from "../../Store/memory.ts"
import { Turns } from "../../Store/waiters.ts"

interface Terms {
  /** The lease's length. It is renewed while the work runs, so this is how long a dead holder blocks others. Default: 10 s. */
  readonly ttl?: DurationInput | undefined
  /** How long to wait for the lock. Default: no limit. */
  readonly maxWait?: DurationInput | undefined
}

/** The options of `LockLayer`. */
export interface LockOptions extends Terms {
  /** How many calls may wait, for each key. Default: 10,000. */
  readonly queue?: number | undefined
  /** Default: 100,000. */
  readonly maxKeys?: number | undefined
  /** Keeps the locks in the `Store`. */
  readonly shared?: boolean | undefined
}

/** The options of `Resilience.lock`. `key` says what is locked. */
export interface LockCall extends Target, Terms {}

/** Inspects locks. Only a shared one can fail with `StoreError`. */
export interface LockMethods {
  /** Whether anyone holds the lock, and how many calls in this process wait for it. */
  readonly state: (target?: Target) => Effect.Effect<{ readonly held: boolean; readonly queued: number }, StoreError>
}

/** What `LockLayer` provides. */
export interface LockService extends LockMethods, Reconfigurable<WithOverrides<LockOptions>> {
  /** `Resilience.lock`, on this service. */
  readonly protect: <A, E, R>(self: Effect.Effect<A, E, R>, options?: LockCall) => Effect.Effect<A, E | LockError, R>
}

export const FencingToken = Context.Reference<number | undefined>("effect-resilience/FencingToken", {
  defaultValue: () => undefined
})

const callFields = { ttl: O.span, maxWait: O.wait }
const fields = { ...callFields, queue: O.integer(0), maxKeys, shared: O.boolean }
type Settings = Required<O.Given<typeof fields>>
type Call = Target & O.Given<typeof callFields>

export class Locks extends Engine<Settings, Call, LockError> {
  readonly turns = new Turns()
  /** How many calls hold or want each key. */
  private readonly users = new Map<string, number>()
  private memory: StoreLink | undefined

  linkOf(env: Env): StoreLink {
    if (this.settings.shared) return this.link
    return (this.memory ??= new StoreLink(this.name, "lock", makeMemoryStore(env.getRef(Clock.Clock))))
  }

  report(): object {
    return { keys: this.users.size, queued: this.turns.size }
  }

  protect<A, E, R>(self: Effect.Effect<A, E, R>, call: Call, fiber: AnyFiber): Effect.Effect<A, E | LockError, R> {
    const { name, settings, users } = this
    const { key = "", maxWait = settings.maxWait, ttl = settings.ttl } = call
    const lease = new Lease(fiber, this.linkOf(fiber), { stage: "lock", name, key }, ttl)
    let counted = false
    let held = false
    const ask = Effect.mapError(
      lease.ask(() => 1, settings.shared),
      (cause) => Object.assign(this.rejected(fiber, LockError, key, "store-failed"), { cause })
    )
    const work = (): Effect.Effect<A, E | LockError, R> => {
      const fencingToken = lease.fencingToken!
      held = true
      hubOf(fiber)?.emit(fiber, { _tag: "LockAcquired", name, key: key || undefined, fencingToken })
      const env = envOf(fiber.context)
      return cuttable<A, E, R, LockError>(
        fiber,
        Effect.provideService(self, FencingToken, fencingToken),
        new Frame(frameOf(fiber)),
        (cut) => lease.keep(() => cut(this.rejected(env, LockError, key, "lease-lost")))
      )
    }
    return guarded(
      () => {
        if (!users.has(key) && users.size >= settings.maxKeys)
          return this.refuse(fiber, LockError, key, "too-many-keys")
        users.set(key, (users.get(key) ?? 0) + 1)
        counted = true
        const turn = this.turns.contend(fiber, {
          key,
          lane: 0,
          queue: settings.queue,
          maxWait,
          ask,
          exact: false,
          refuse: (reason) =>
            this.refuse(fiber, LockError, key, reason === "deadline" || reason === "queue-full" ? reason : "held"),
          waited: (millis) => this.waited(fiber, key, millis)
        })
        return Effect.flatMap(turn, work)
      },
      (exit) => {
        if (counted && users.get(key) === 1) users.delete(key)
        else if (counted) users.set(key, users.get(key)! - 1)
        const now = settings.shared ? nowOf(fiber) : undefined
        if (held) hubOf(fiber)?.emit(fiber, { _tag: "LockReleased", name, key: key || undefined })
        return lease.release(exit, () => this.turns.nudge(key, now))
      }
    )
  }
}

export const lock: Definition<Locks, LockMethods> = {
  stage: "lock",
  fields,
  callFields,
  settle: (given: O.Given<typeof fields>) => ({
    ttl: given.ttl ?? 10_000,
    maxWait: given.maxWait ?? Infinity,
    queue: given.queue ?? 10_000,
    maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS,
    shared: given.shared ?? false
  }),
  create: (name, settings, store) => new Locks("lock", name, settings, store),
  methods: (engines) => ({
    state: method(engines, "state", {}, (locks, key, env) =>
      Effect.map(countLeases(env, locks.linkOf(env), { stage: "lock", name: locks.name, key }), (held) => ({
        held: held > 0,
        queued: locks.turns.waiting(key)
      }))
    )
  })
}

/** The service behind `Resilience.lock`. */
export class Lock extends Context.Service<Lock, LockService>()("effect-resilience/Lock") {
  /** Makes the service without a layer. */
  static readonly make = <const Options extends WithOverrides<LockOptions> = {}>(
    options?: Exact<Options, WithOverrides<LockOptions>>
  ): Effect.Effect<LockService, never, StoreFor<Options>> => makeService(lock, options)
}

/** Provides `Lock`. Without `shared: true` its locks hold within this process. */
export const LockLayer = <const Options extends WithOverrides<LockOptions> = {}>(
  options?: Exact<Options, WithOverrides<LockOptions>>
): Layer.Layer<Lock, never, StoreFor<Options>> => layerOf(Lock, Lock.make<Options>(options))
