import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import { ThrottledError } from "../../Errors.ts"
import type { DurationInput } from "../../internal/duration.ts"
import { type AnyFiber, type Env, nowOf, randomOf } from "../../internal/env.ts"
import { measured } from "../../internal/frame.ts"
import { DEFAULT_MAX_KEYS, KeyTable, maxKeys } from "../../internal/keyTable.ts"
import * as O from "../../internal/options.ts"
import { type Judge, judgeFields, verdictOf } from "../../internal/outcome.ts"
import { priorities, type Priority, priority, rankOf } from "../../internal/priority.ts"
import { RollingWindow } from "../../internal/window.ts"
import { Engine } from "../engine.ts"
import {
  type Definition,
  layerOf,
  makeService,
  method,
  type Reconfigurable,
  type Target,
  type WithOverrides
} from "../service.ts"

/** The options of `ThrottleLayer`. */
export interface ThrottleOptions {
  /** How many calls to send for each one that the dependency accepts. Default: 2. */
  readonly multiplier?: number | undefined
  /** Default: 2 minutes. */
  readonly window?: DurationInput | undefined
  /** Nothing is held back until the window has this many calls. Default: 10. */
  readonly minimumCalls?: number | undefined
  /** Default: 100,000. */
  readonly maxKeys?: number | undefined
}

/** The options of `Resilience.throttle`. `when` and `whenResult` choose the refusals; other answers count as accepted. */
export interface ThrottleCall<A = unknown, E = unknown> extends Target, Judge<A, E> {
  /** Lower priorities are held back first. Default: `"normal"`. */
  readonly priority?: Priority | undefined
}

/** Inspects and controls throttles. */
export interface ThrottleMethods {
  /** The window's counts, and the share of calls that is being held back. */
  readonly state: (
    target?: Target
  ) => Effect.Effect<{ readonly requests: number; readonly accepts: number; readonly rejectionRate: number }>
  readonly reset: (target?: Target) => Effect.Effect<void>
}

/** What `ThrottleLayer` provides. */
export interface ThrottleService extends ThrottleMethods, Reconfigurable<WithOverrides<ThrottleOptions>> {
  /** `Resilience.throttle`, on this service. */
  readonly protect: <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options?: ThrottleCall<NoInfer<A>, NoInfer<E>>
  ) => Effect.Effect<A, E | ThrottledError, R>
}

const fields = { multiplier: O.amount(1), window: O.span, minimumCalls: O.integer(1), maxKeys }
type Settings = Required<O.Given<typeof fields>>

// The window has a column of requests for each priority, then one of accepts.
const ACCEPTS = priorities.length

const requestsBelow = (totals: ReadonlyArray<number>, rank: number): number => {
  let sum = 0
  for (let lower = 0; lower < rank; lower++) sum += totals[lower]!
  return sum
}

const excessOf = (totals: ReadonlyArray<number>, settings: Settings): number => {
  const requests = requestsBelow(totals, ACCEPTS)
  return requests < settings.minimumCalls ? 0 : Math.max(0, requests - settings.multiplier * totals[ACCEPTS]!)
}

/** The excess is taken from the lowest priorities first. The chance stays below 1, so that each can see a recovery. */
const chanceOf = (totals: ReadonlyArray<number>, settings: Settings, rank: number): number =>
  Math.min(totals[rank]!, excessOf(totals, settings) - requestsBelow(totals, rank)) / (totals[rank]! + 1)

export class Throttler extends Engine<Settings, ThrottleCall, ThrottledError> {
  readonly table = new KeyTable<RollingWindow>((window, now, needsRoom) => {
    const { totals } = window.advance(now)
    return (needsRoom ? excessOf(totals, this.settings) : requestsBelow(totals, ACCEPTS)) === 0
  })

  override configure(settings: Settings, env: Env): void {
    if (settings.window !== this.settings.window) {
      const now = nowOf(env)
      for (const [key, old] of this.table.entries) {
        const window = new RollingWindow(ACCEPTS + 1, settings.window, now)
        old.advance(now).totals.forEach((total, column) => window.add(column, total))
        this.table.entries.set(key, window)
      }
    }
    this.settings = settings
  }

  stateOf(key: string, env: Env): Effect.Success<ReturnType<ThrottleMethods["state"]>> {
    const totals = this.table.entries.get(key)?.advance(nowOf(env)).totals
    if (totals === undefined) return { requests: 0, accepts: 0, rejectionRate: 0 }
    const requests = requestsBelow(totals, ACCEPTS)
    return { requests, accepts: totals[ACCEPTS]!, rejectionRate: excessOf(totals, this.settings) / (requests + 1) }
  }

  report(env: Env): object {
    return { keys: this.table.entries.size, ...this.stateOf("", env) }
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: ThrottleCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | ThrottledError, R> {
    const { key = "" } = call
    const rank = rankOf(call.priority)
    const window = this.windowOf(key, nowOf(fiber))
    if (window === undefined) return this.refuse(fiber, ThrottledError, key, "too-many-keys")
    const chance = chanceOf(window.totals, this.settings, rank)
    if (chance > 0 && randomOf(fiber) < chance) {
      window.add(rank)
      return this.refuse(fiber, ThrottledError, key, "throttled")
    }
    // A request counts when it ends. Counted at its start, a burst of healthy calls would look like refusals.
    return measured(fiber, self, (exit, ran, now) => {
      const verdict = verdictOf(exit, { whenResult: call.whenResult }, fiber, ran)
      if (verdict === "ignored") return
      const accepted =
        verdict === "success" ||
        (call.when !== undefined && verdictOf(exit, { when: call.when }, fiber, ran) === "ignored")
      const current = this.windowOf(key, now)
      current?.add(rank)
      if (accepted) current?.add(ACCEPTS)
    })
  }

  private windowOf(key: string, now: number): RollingWindow | undefined {
    const window = this.table.entries.get(key) ?? this.table.add(key, now, this.settings.maxKeys, this.newWindow)
    return window?.advance(now)
  }

  private readonly newWindow = (now: number): RollingWindow => new RollingWindow(ACCEPTS + 1, this.settings.window, now)
}

export const throttle: Definition<Throttler, ThrottleMethods> = {
  stage: "throttle",
  fields,
  callFields: { ...judgeFields, priority },
  settle: (given: O.Given<typeof fields>) => ({
    multiplier: given.multiplier ?? 2,
    window: given.window ?? 120_000,
    minimumCalls: given.minimumCalls ?? 10,
    maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS
  }),
  create: (name, settings) => new Throttler("throttle", name, settings, undefined),
  methods: (engines) => ({
    state: method(engines, "state", {}, (throttler, key, env) => Effect.succeed(throttler.stateOf(key, env))),
    reset: method(engines, "reset", {}, (throttler, key) => Effect.sync(() => void throttler.table.entries.delete(key)))
  })
}

/** The service behind `Resilience.throttle`. */
export class Throttle extends Context.Service<Throttle, ThrottleService>()("effect-resilience/Throttle") {
  /** Makes the service without a layer. */
  static readonly make = (options?: WithOverrides<ThrottleOptions>): Effect.Effect<ThrottleService> =>
    makeService(throttle, options)
}

/** Provides `Throttle`. The defaults need no tuning. */
export const ThrottleLayer = (options?: WithOverrides<ThrottleOptions>): Layer.Layer<Throttle> =>
  layerOf(Throttle, Throttle.make(options))
