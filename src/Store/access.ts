import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { StoreError } from "../Errors.ts"
import { detached } from "../internal/call/detached.ts"
import type { Env } from "../internal/platform/env.ts"
import { spawn } from "../internal/platform/fibers.ts"
import { invalid } from "../internal/options/invalid.ts"
import { choice } from "../internal/options/options.ts"
import { failureOf } from "../internal/call/outcome.ts"
import { makeError } from "../internal/text/errorClasses.ts"
import { nowOf } from "../internal/time/time.ts"
import type { StatefulStageName } from "../Telemetry/Event.ts"
import { hubOf, redactorIn } from "../Telemetry/hub.ts"
import { unredacted } from "../Telemetry/redact.ts"
import type { Store, StoreService } from "./index.ts"
import { STORE_KEY } from "./provided.ts"

const storeKey = /* @__PURE__ */ Context.Service<Store, StoreService>(STORE_KEY)

export const storeIn = (env: Env): StoreService | undefined => Context.getOrUndefined(env.context, storeKey)

export const onStoreError = choice("local", "allow", "fail")

export const noStore = (stage: string): Error =>
  invalid(
    `${stage}.shared`,
    true,
    "a Store to go with it: provide RedisStoreLayer or MemoryStoreLayer, or SqlStoreLayer"
  )

export const storeFailure = (message: string, cause?: unknown): StoreError =>
  makeError<StoreError>("StoreError", { reason: "failed", message, cause })

/** A failure after this long without any is a new outage, and is warned of again. */
const QUIET_MS = 600_000

/** Runs one policy's store operations, and reports outages and recoveries as events. */
export class StoreAccess {
  /** The latest error, until the store answers again. */
  failure: StoreError | undefined
  private failedAt = -Infinity
  private readonly name: string
  private readonly stage: StatefulStageName
  private readonly store: StoreService | undefined

  constructor(name: string, stage: StatefulStageName, store: StoreService | undefined) {
    this.name = name
    this.stage = stage
    this.store = store
  }

  /** The layer's store, or else the caller's. */
  storeOf(env: Env): StoreService {
    const store = this.store ?? storeIn(env)
    if (store === undefined) throw noStore(this.stage)
    return store
  }

  note(env: Env, error: StoreError | undefined): void {
    const { failure, name, stage } = this
    this.failure = error
    if (error !== undefined) this.warn(env, error)
    if (error !== undefined) hubOf(env)?.emit(env, { _tag: "StoreFailed", name, stage, error })
    else if (failure !== undefined) hubOf(env)?.emit(env, { _tag: "StoreRecovered", name, stage })
  }

  /** Says so whatever telemetry is on, since a limit that is not shared looks just like one that works. */
  private warn(env: Env, error: StoreError): void {
    const now = nowOf(env)
    const isNews = now - this.failedAt > QUIET_MS
    this.failedAt = now
    if (!isNews) return
    const message = `The ${this.stage} of policy ${JSON.stringify(this.name)} cannot use its store, and shares nothing until it can`
    const redactor = redactorIn(env)
    spawn(
      env.context,
      Effect.logWarning(`${message}: ${redactor === unredacted ? error.message : redactor.error(error)}`)
    )
  }

  watch<A>(env: Env, operation: Effect.Effect<A, StoreError>): Effect.Effect<A, StoreError> {
    return Effect.onExitPrimitive(operation, (exit) => this.noteExit(env, exit))
  }

  noteExit(env: Env, exit: Exit.Exit<unknown, StoreError>): undefined {
    const error = Exit.isSuccess(exit) ? undefined : failureOf(exit.cause)?.error
    if (Exit.isSuccess(exit) || error !== undefined) this.note(env, error)
  }

  use<A>(env: Env, operation: (store: StoreService) => Effect.Effect<A, StoreError>): Effect.Effect<A, StoreError> {
    return this.watch(env, operation(this.storeOf(env)))
  }

  /** Starts an operation that no interruption stops. A store answers in bounded time, so it ends by itself. */
  start<A>(env: Env, operation: (store: StoreService) => Effect.Effect<A, StoreError>): Fiber.Fiber<A, StoreError> {
    const kept = detached(env)
    return spawn(kept.context, this.use(kept, operation))
  }
}
