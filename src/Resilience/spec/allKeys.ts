/**
 * Controls for a policy whose calls all have keys, as an HTTP client's have their origins. With no `key`, a control acts on
 * every key, and a reading gives the worst.
 */
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import { DEFAULT_MAX_KEYS } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import { type AnyEffect, type Env } from "../../internal/platform/env.ts"
import { shortKey } from "../../internal/text/text.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { BulkheadState } from "../../Layer/Bulkhead/index.ts"
import type { CircuitState } from "../../Layer/CircuitBreaker/view.ts"
import type { AnyEngine, StandingOrders } from "../../Layer/engine.ts"
import type { RateLimiterState } from "../../Layer/RateLimiter/rules.ts"
import type { Target } from "../../Layer/target.ts"
import { type Controls, controlsOf } from "./controls.ts"
import type { KeySpace, Stack } from "./stack.ts"

export type Methods = Readonly<Record<string, (...args: Array<unknown>) => AnyEffect>>

type Control = (key: string) => AnyEffect

interface Order {
  readonly until: number
  readonly carryOut: (key: string, leftMs: number) => AnyEffect
  /** It lasts until its scope closes, and no `reset` ends it. */
  readonly isHeld?: boolean
  readonly reached: Set<string>
}

class Orders implements StandingOrders {
  readonly list = new Set<Order>()
  /** With no key yet, a control acts on the empty key, so that readings show it. This undoes that, once a key has come. */
  endStandIn: AnyEffect | undefined

  reach(key: string, env: Env): Effect.Effect<void> | undefined {
    if (this.list.size === 0 && this.endStandIn === undefined) return undefined
    const [now, short, steps] = [nowOf(env), shortKey(key), [] as Array<AnyEffect>]
    if (this.endStandIn !== undefined && key !== "") {
      steps.push(this.endStandIn)
      for (const { reached } of this.list) reached.delete("")
    }
    if (key !== "") this.endStandIn = undefined
    for (const order of this.list) {
      if (order.until <= now) this.list.delete(order)
      if (order.until <= now || order.reached.has(short)) continue
      if (order.reached.size < DEFAULT_MAX_KEYS) order.reached.add(short)
      steps.push(order.carryOut(key, order.until - now))
    }
    return steps.length === 0
      ? undefined
      : (Effect.forEach(steps, (step) => Effect.ignore(step), { discard: true }) as Effect.Effect<void>)
  }
}

const AT_ONCE = 250
const CIRCUIT_RANK = { Closed: 0, HalfOpen: 1, Open: 2, Isolated: 3 }

/** For each reading, how bad an answer is. Earlier numbers count first. */
const badness: Readonly<Record<string, (reading: never) => ReadonlyArray<number>>> = {
  "circuitBreaker.state": (state: CircuitState) => [
    CIRCUIT_RANK[state._tag],
    state._tag === "Open" ? state.retryAfterMs : state.failures,
    state.calls
  ],
  "bulkhead.state": ({ available, queued }: BulkheadState) => [queued, -available],
  "rateLimit.state": ({ pausedForMs, queued, remaining }: RateLimiterState) => [pausedForMs, queued, -remaining],
  "rateLimit.check": ({ retryAfterMs }: { readonly retryAfterMs: number }) => [retryAfterMs],
  "throttle.state": ({ rejectionRate, requests }: Record<"rejectionRate" | "requests", number>) => [
    rejectionRate,
    requests
  ]
}

const worstOf = (readings: ReadonlyArray<unknown>, rank: (reading: never) => ReadonlyArray<number>): unknown =>
  readings.reduce((worst, each) => {
    const [own, other] = [rank(each as never), rank(worst as never)]
    const at = own.findIndex((value, index) => value !== other[index])
    return at >= 0 && own[at]! > other[at]! ? each : worst
  })

/** `engineOf` throws while the stage is off. */
export const overAllKeys = (methods: Methods, engineOf: () => AnyEngine, space?: KeySpace): Methods => {
  const ordersOf = (engine: AnyEngine): Orders => (engine.orders ??= new Orders()) as Orders

  /** What keys that come later must be told, after a control has run on the known ones. */
  const standing = (
    name: string,
    first: unknown,
    key: string,
    on: Control
  ): Effect.Effect<Omit<Order, "reached"> | undefined, unknown, unknown> =>
    Effect.withFiber((env): Effect.Effect<Omit<Order, "reached"> | undefined, unknown, unknown> => {
      if (name === "pause")
        return Effect.succeed({
          until: nowOf(env) + O.delay.read(first, name),
          carryOut: (each, leftMs) => methods.pause!(leftMs, { key: each })
        })
      if (name === "isolate")
        return Effect.map(Effect.scope, (scope) => ({
          until: Infinity,
          isHeld: true,
          carryOut: (each) => Scope.provide(on(each), scope)
        }))
      if (name !== "open") return Effect.undefined
      return Effect.map(methods.state!({ key }), (state) => ({
        until: nowOf(env) + ((state as { readonly retryAfterMs?: number }).retryAfterMs ?? 0),
        carryOut: (each, openFor) => methods.open!({ key: each, openFor })
      }))
    })

  const onAll = (name: string, first: unknown, on: Control, env: Env): AnyEffect => {
    const engine = engineOf()
    const [orders, rank] = [ordersOf(engine), badness[`${engine.stage}.${name}`]]
    const known = [...new Set([...engine.keys(), ...(space?.known() ?? [])])]
    // The empty key may be a stand-in, which no call would ever probe. If calls do have it, the order reaches it then.
    const chosen = name === "open" && known.length > 1 ? known.filter((key) => key !== "") : known
    const keys = chosen.length > 0 ? chosen : [""]
    const onEach = (key: string): AnyEffect => Effect.andThen(orders.reach(key, env) ?? Effect.void, on(key))
    if (rank !== undefined)
      return Effect.map(Effect.forEach(keys, onEach, { concurrency: AT_ONCE }), (all) => worstOf(all, rank))
    if (name === "reset" || name === "open")
      for (const order of orders.list) if (order.isHeld !== true) orders.list.delete(order)
    return Effect.gen(function* () {
      // One key's failure, as of its store, does not spare the others.
      const exits = yield* Effect.forEach(keys, (key) => Effect.exit(onEach(key)), { concurrency: AT_ONCE })
      const terms = yield* standing(name, first, keys[0]!, on)
      if (terms !== undefined) {
        const order = { ...terms, reached: new Set(keys.map(shortKey)) }
        orders.list.add(order)
        if (known.length === 0) orders.endStandIn = methods.reset!({ key: "" })
        if (order.isHeld === true) yield* Effect.addFinalizer(() => Effect.sync(() => orders.list.delete(order)))
      }
      yield* Effect.all(exits, { discard: true })
    })
  }

  const widened =
    (name: string): Methods[string] =>
    (...args) => {
      const at = name === "pause" ? 1 : 0
      const target = args[at] ?? {}
      if (!O.isRecord(target)) return methods[name]!(...args)
      const on: Control = (key) => methods[name]!(...args.slice(0, at), { ...target, key })
      const key = (space?.keyOf(target.key) ?? target.key) as Target["key"]
      // Made now, so that bad options throw where they are written.
      const single = on(key ?? "")
      if (key !== undefined)
        return Effect.withFiber((env) => Effect.andThen(engineOf().orders?.reach(key, env) ?? Effect.void, single))
      // A shared breaker knows the fleet's keys only once it has read its store.
      const informed = Effect.suspend(() => (engineOf().stage === "circuitBreaker" ? methods.state!() : Effect.void))
      return Effect.andThen(
        informed,
        Effect.withFiber((env) => onAll(name, args[0], on, env))
      )
    }

  const keyed = ["state", "check", "open", "reset", "isolate", "pause", "acquire"].filter((name) => name in methods)
  return { ...methods, ...Object.fromEntries(keyed.map((name) => [name, widened(name)])) }
}

/** A stack's controls, over all its keys. */
export const keyedControlsOf = (stack: Stack): ReadonlyArray<Controls> =>
  controlsOf(stack).map((each) => ({
    ...each,
    methods: overAllKeys(each.methods as Methods, each.engine, stack.keySpace)
  }))
