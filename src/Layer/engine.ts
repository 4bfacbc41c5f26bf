import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { Rejection, StoreError } from "../Errors.ts"
import { noteEnding } from "../internal/call/endings.ts"
import { frameOf } from "../internal/call/frame.ts"
import type { Ledger } from "../internal/call/ledger.ts"
import { isRejection } from "../internal/call/outcome.ts"
import { judging } from "../internal/call/predicates.ts"
import { type AnyFiber, type Env, envOf } from "../internal/platform/env.ts"
import { setCause } from "../internal/text/errorJson.ts"
import { LONGEST_KEY, shortKey } from "../internal/text/text.ts"
import { clockOf } from "../internal/time/time.ts"
import { StoreAccess } from "../Store/access.ts"
import type { StoreService } from "../Store/index.ts"
import type { StatefulStageName } from "../Telemetry/Event.ts"
import { hubOf, type Levels, type Measured, redacted, type StageHealth } from "../Telemetry/hub.ts"
import { rejection, type RejectionOf } from "./rejection.ts"
import type { Target } from "./target.ts"

/** What the call's last try failed with, under our retry or under `Effect.retry`. */
const lastFailureIn = (env: Env): unknown => {
  const { lastFailure } = frameOf(env).try
  if (lastFailure !== undefined) return lastFailure
  const { input } = env.getRef(Schedule.CurrentMetadata)
  return !(input instanceof Error) ? undefined : isRejection(input) ? input.cause : input
}

/** What a control has asked of all keys, for those that come later. */
export interface StandingOrders {
  /** Carries the orders out on a key. Undefined if that has been done. */
  reach(key: string, env: Env): Effect.Effect<void> | undefined
}

/** The state of one stage of one named policy. Layers, specs and the Promise client all run on these. */
export abstract class Engine<Settings, CallSettings, Failure> {
  readonly name: string
  readonly stage: StatefulStageName
  readonly access: StoreAccess
  settings: Settings
  /** Disposed, or configured away. Gauges and health leave it out. */
  retired = false
  orders: StandingOrders | undefined
  private measured: (Measured & { readonly settings: Settings }) | undefined

  constructor(stage: StatefulStageName, name: string, settings: Settings, store: StoreService | undefined) {
    this.name = name
    this.stage = stage
    this.settings = settings
    this.access = new StoreAccess(name, stage, store)
  }

  /** Called by the fiber that is about to run the result. */
  abstract protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: CallSettings,
    fiber: AnyFiber,
    ledger?: Ledger
  ): Effect.Effect<A, E | Failure, R>

  /** `protect`, for a call whose key and predicates are as the user gave them. */
  enter<A, E, R>(
    self: Effect.Effect<A, E, R>,
    given: CallSettings,
    fiber: AnyFiber,
    ledger?: Ledger
  ): Effect.Effect<A, E | Failure, R> {
    const reaching = this.orders?.reach((given as Target).key ?? "", fiber)
    return reaching === undefined
      ? this.admit(self, given, fiber, ledger)
      : Effect.flatMap(reaching, () => this.admit(self, given, fiber, ledger))
  }

  private admit<A, E, R>(
    self: Effect.Effect<A, E, R>,
    given: CallSettings,
    fiber: AnyFiber,
    ledger?: Ledger
  ): Effect.Effect<A, E | Failure, R> {
    const call = judging(this.stage, given, ledger)
    const { key } = call as Target
    const isLong = key !== undefined && key.length > LONGEST_KEY
    return this.protect(self, isLong ? { ...call, key: this.keyFor(key) } : call, fiber, ledger)
  }

  /** The key that it goes by. In a store, that must be the one that other processes and releases use. */
  keyFor(key: string): string {
    return this.usesStore ? key : shortKey(key)
  }

  get usesStore(): boolean {
    const { shared, store } = this.settings as { readonly shared?: boolean; readonly store?: unknown }
    return shared === true || store !== undefined
  }

  /** The store's latest error, for as long as it has a store. */
  get storeError(): StoreError | undefined {
    return this.usesStore ? this.access.failure : undefined
  }

  get part(): Measured["parts"][number] {
    return { stage: this.stage, isShared: this.usesStore, gauged: this }
  }

  /** Shows it to metrics, where it is used outside a spec. */
  tracked(env: Env): this {
    const hub = hubOf(env)
    if (hub === undefined) return this
    const { name, settings } = this
    if (this.measured?.settings !== settings) this.measured = { name, settings, parts: [this.part] }
    hub.track(env, this.measured!)
    return this
  }

  /** What it adds to the gauges. It changes nothing. */
  levels(_env: Env): Levels {
    return {}
  }

  gauge(env: Env): () => Levels {
    const clockOnly = envOf(Context.make(Clock.Clock, clockOf(env)))
    return () => this.levels(clockOnly)
  }

  /** The keys that it has state for in this process. */
  keys(): Iterable<string> {
    return []
  }

  /** Its part of a health report, of bounded size. */
  abstract report(env: Env): object

  health(env: Env, options: object): StageHealth {
    // Reporting brings the state up to date, so it comes first.
    const report = { ...this.report(env), storeError: this.storeError, options }
    return { report, degraded: this.isDegraded(env) }
  }

  /** Whether it would take another call with the key now, and could take `_tries` of one caller's in all. */
  hasRoomFor(_key: string, _tries: number): boolean {
    return true
  }

  /** For how long a call that arrives from now on is certain to be refused. */
  refusesFor(_call: CallSettings, _env: Env): number {
    return 0
  }

  /** Whether a call that has other keys to choose from should keep away from this one. */
  bars(_call: CallSettings, _env: Env): boolean {
    return false
  }

  /** Whether health should say "degraded". */
  isDegraded(_env: Env): boolean {
    return this.storeError !== undefined
  }

  configure(settings: Settings, _env: Env): void {
    this.settings = settings
  }

  /** Ends whatever runs in the background. */
  close(): void {}

  dispose(): void {
    this.retired = true
    this.close()
  }

  /** Reports a rejection and gives its error. */
  rejected<Tag extends Rejection["_tag"]>(
    env: Env,
    tag: Tag,
    key: string,
    reason: RejectionOf<Tag>["reason"],
    wait?: number,
    enforced: boolean = true
  ): RejectionOf<Tag> {
    const { name, stage } = this
    const error = rejection(tag, name, key || undefined, reason, wait)
    const cause = lastFailureIn(env)
    if (cause !== undefined) setCause(error, redacted(cause))
    if (enforced) noteEnding(frameOf(env), "ended", error)
    hubOf(env)?.emit(env, {
      _tag: "Rejected",
      name,
      key: error.key,
      stage,
      reason,
      retryAfterMs: error.retryAfterMs,
      enforced
    })
    return error
  }

  refuse<Tag extends Rejection["_tag"]>(
    env: Env,
    tag: Tag,
    key: string,
    reason: RejectionOf<Tag>["reason"],
    wait?: number
  ): Effect.Effect<never, RejectionOf<Tag>> {
    return Effect.fail(this.rejected(env, tag, key, reason, wait))
  }

  /** Refuses a call that could only wait for what its own caller holds. */
  refuseNested<Tag extends Rejection["_tag"]>(
    env: Env,
    tag: Tag,
    key: string,
    reason: RejectionOf<Tag>["reason"]
  ): Effect.Effect<never, RejectionOf<Tag>> {
    const error = this.rejected(env, tag, key, reason)
    return Effect.fail(
      Object.assign(error, { message: `${error.message}, and waiting would deadlock with this call's own caller` })
    )
  }

  waited(env: Env, key: string, waitedMs: number): void {
    hubOf(env)?.emit(env, { _tag: "Waited", name: this.name, key: key || undefined, stage: this.stage, waitedMs })
  }
}

export type AnyEngine = Engine<object, Target, unknown>
