import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import type { DurationInput } from "../internal/options/duration.ts"
import { invalid } from "../internal/options/invalid.ts"
import * as O from "../internal/options/options.ts"
import { type Jitter, spread } from "./jitter.ts"

/** A Schedule whose output is its delay. It holds no state, so any number of calls can use it at once. */
export type Backoff<Input = unknown> = Schedule.Schedule<Duration.Duration, Input>

export interface RetriesOptions {
  /** The tries after the first. Default: no limit, unless a retry stage sets one. */
  readonly retries?: number | undefined
}

export interface SpreadOptions extends RetriesOptions {
  /** No delay is longer. Default: 30 s, or the first delay if that is longer. */
  readonly cap?: DurationInput | undefined
  /** How to randomize the delays, so that clients do not retry together. Default: `"none"`. */
  readonly jitter?: Jitter | undefined
}

export interface FibonacciOptions extends SpreadOptions {
  /** The first delay, before jitter. Required. */
  readonly base: DurationInput
}

export interface ExponentialOptions extends FibonacciOptions {
  /** What each delay is multiplied by. Default: 2. */
  readonly factor?: number | undefined
}

export interface LinearOptions extends FibonacciOptions {
  /** What each retry adds. Default: `base`. */
  readonly step?: DurationInput | undefined
}

export interface ConstantOptions extends SpreadOptions {
  /** Every delay. Required. */
  readonly delay: DurationInput
}

/** A backoff as plain data, for specs and configuration. */
export type BackoffData =
  | ({ readonly type: "exponential" } & ExponentialOptions)
  | ({ readonly type: "linear" } & LinearOptions)
  | ({ readonly type: "fibonacci" } & FibonacciOptions)
  | ({ readonly type: "constant" } & ConstantOptions)
  | ({ readonly type: "immediate" } & RetriesOptions)
  | ({ readonly type: "delays"; readonly delays: ReadonlyArray<DurationInput> } & RetriesOptions)

export const retries = O.integer(0, Infinity)
const type = O.choice("exponential", "linear", "fibonacci", "constant", "immediate", "delays")
const common = { type, retries, cap: O.delay, jitter: O.choice("none", "full", "equal", "decorrelated", "smooth") }
export const curveFields = {
  ...common,
  base: O.delay,
  factor: O.amount(1),
  step: O.delay,
  delay: O.delay,
  delays: O.list(O.delay)
}

export type Curve = O.Given<typeof curveFields>

const byType: Readonly<Record<BackoffData["type"], O.Kind<Curve>>> = {
  exponential: O.struct({ ...common, base: curveFields.base, factor: curveFields.factor }),
  linear: O.struct({ ...common, base: curveFields.base, step: curveFields.step }),
  fibonacci: O.struct({ ...common, base: curveFields.base }),
  constant: O.struct({ ...common, delay: curveFields.delay }),
  immediate: O.struct({ type, retries }),
  delays: O.struct({ type, retries, delays: curveFields.delays })
}

export const curve: O.Kind<Curve> = {
  shape: { _tag: "Struct", fields: curveFields },
  read: (value, path) => {
    if (!O.isRecord(value))
      throw invalid(path, value, 'a Schedule, or data such as { type: "exponential", base: "1s" }')
    const given = byType[type.read(value.type, O.at(path, "type"))].read(value, path)
    if (given.type === "delays") O.required(given.delays, O.at(path, "delays"), "an array of durations")
    else if (given.type !== "immediate") {
      const key = given.type === "constant" ? "delay" : "base"
      const first = O.required(given[key], O.at(path, key), "the first delay")
      if (given.cap !== undefined && given.cap < first) {
        throw invalid(O.at(path, "cap"), value.cap, `at least ${key} (${first} ms)`)
      }
    }
    return given
  }
}

/** Builds a backoff from a source of fresh runs. A run gives each delay, and undefined to end. */
export const fromRuns = <Input>(
  start: () => (n: number, input: Input, random: Random.Random) => number | undefined,
  most: number = Infinity
): Backoff<Input> =>
  Schedule.fromStep(
    Effect.sync(() => {
      const next = start()
      let n = 0
      return (_now: number, input: Input) =>
        Effect.withFiber(
          (fiber): Effect.Effect<[Duration.Duration, Duration.Duration], Cause.Done<Duration.Duration>> => {
            const millis = n < most ? next(n++, input, fiber.getRef(Random.Random)) : undefined
            if (millis === undefined) return Cause.done(Duration.zero)
            const delay = Duration.millis(millis)
            return Effect.succeed([delay, delay])
          }
        )
    })
  )

const growth = (given: Curve, base: number): ((n: number) => number) => {
  if (given.type === "linear") return (n) => base + (given.step ?? base) * n
  if (given.type === "constant" || base === 0) return () => base
  if (given.type === "exponential") return (n) => base * (given.factor ?? 2) ** n
  let [current, next] = [0, base]
  return () => {
    ;[current, next] = [next, current + next]
    return current
  }
}

export const fromCurve = (given: Curve): Backoff => {
  const { delays } = given
  if (delays !== undefined) return fromRuns(() => (n) => delays[n], given.retries)
  const base = given.base ?? given.delay ?? 0
  const cap = given.cap ?? Math.max(30_000, base)
  return fromRuns(() => {
    const plain = growth(given, base)
    const jitter = spread(given.jitter ?? "none", base, cap, given.type !== "exponential")
    return (n, _, random) => jitter(n, plain(n), (given.jitter ?? "none") === "none" ? 0 : random.nextDoubleUnsafe())
  }, given.retries)
}

export type AnySchedule = Schedule.Schedule<unknown>

/** An option that takes a Schedule or `BackoffData`. */
export const scheduleOrCurve = O.either(
  Schedule.isSchedule,
  O.code<AnySchedule>("a Schedule", Schedule.isSchedule),
  curve
)

const part = O.struct(curveFields)

/** `scheduleOrCurve`, or without a `type` some options to lay over another backoff. Check the result with `wholeBackoff`. */
export const backoffOrPart: O.Kind<AnySchedule | Curve> = {
  shape: scheduleOrCurve.shape,
  read: (value, path) => (O.isRecord(value) && value.type === undefined ? part : scheduleOrCurve).read(value, path)
}

/** Options that have found no backoff to change are laid over `usual`. */
export const wholeBackoff = (given: AnySchedule | Curve, path: string, usual?: Curve): AnySchedule | Curve =>
  O.isRecord(given) ? curve.read(given.type === undefined ? { ...usual, ...given } : given, path) : given

export const toSchedule = (given: AnySchedule | Curve): AnySchedule =>
  Schedule.isSchedule(given) ? (given as AnySchedule) : fromCurve(given as Curve)

export const defaultCurve: Curve = { type: "exponential", base: 100, jitter: "full" }

/** 100 ms, doubling, with full jitter, for 3 retries. */
export const expBackoff: Backoff = fromCurve({ ...defaultCurve, retries: 3 })
