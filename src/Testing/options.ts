import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import { type DurationInput, toMillis } from "../internal/options/duration.ts"
import { invalid } from "../internal/options/invalid.ts"
import * as O from "../internal/options/options.ts"
import type { Priority } from "../internal/options/priority.ts"
import type { AnyEffect } from "../internal/platform/env.ts"
import { clientFields } from "../Resilience/client/runner.ts"
import { specKind } from "../Resilience/spec/options.ts"
import type { Spec } from "../Resilience/spec/types.ts"
import { type DependencyModel, modelFields } from "./dependency.ts"

type SimulatedPolicy<Provided> =
  | Spec
  | ((self: Effect.Effect<never>) => Effect.Effect<unknown, unknown, NoInfer<Provided>>)

/** One of several clients of a dependency. Each has a policy with state of its own. */
export interface SimulatedClient<Provided = never> {
  /** Its part of `arrivalRate`, against the other clients' weights. Default: 1. */
  readonly weight?: number | undefined
  /** When its calls begin. Until then, its part of the traffic is not sent. Default: 0. */
  readonly startAt?: DurationInput | undefined
  /** How far its time of day is ahead. It may be negative, such as `"-150ms"`. Default: 0. */
  readonly clockSkew?: DurationInput | undefined
  /** In place of the simulation's. `{}` is no protection. */
  readonly policy?: SimulatedPolicy<Provided> | undefined
}

/** What `simulate` runs. */
export interface Simulation<Provided = never> {
  /** A spec or any policy. A standard policy is copied, so its own state is not touched. Default: no protection. */
  readonly policy?: SimulatedPolicy<Provided> | undefined
  /** It is built once for each client. */
  readonly layer?: Layer.Layer<Provided, unknown> | undefined
  /** The same seed gives the same report. Default: 1. */
  readonly seed?: number | string | undefined
  /** For how long calls arrive. */
  readonly duration: DurationInput
  /** Calls a second from all clients, arriving at random and whatever becomes of the earlier ones. */
  readonly arrivalRate: number
  /** Besides those, each client makes `size` calls at once: as it starts, and then `every` so often, if that is given. */
  readonly bursts?: { readonly size: number; readonly every?: DurationInput | undefined } | undefined
  /** How many clients share the traffic equally, or a list of them. Default: 1. */
  readonly clients?: number | ReadonlyArray<SimulatedClient<Provided>> | undefined
  /** The server that is called. Default: 10 ms a call, with no limit. */
  readonly dependency?: DependencyModel | undefined
  /** Each holds from `at` on. */
  readonly changes?:
    | ReadonlyArray<DependencyModel & { readonly at: DurationInput; readonly arrivalRate?: number | undefined }>
    | undefined
  /** An answer that takes longer is of no use to its caller, and is not goodput. Default: no limit. */
  readonly deadline?: DurationInput | undefined
  /** The share of calls with each priority. The rest are `"normal"`. */
  readonly priorities?: Readonly<Partial<Record<Exclude<Priority, "normal">, O.RateInput>>> | undefined
  /** The length of the report's intervals. Default: 1 s. */
  readonly interval?: DurationInput | undefined
}

export type AnyPolicy = (self: AnyEffect) => AnyEffect

const MAX_CLIENTS = 10_000
const MAX_INTERVALS = 100_000
/** The report has a count for each client in each interval. */
const MAX_CELLS = 10_000_000

const policy = O.either((value) => typeof value === "function", O.callback<AnyPolicy>(), specKind)

const clockSkew = O.scalar(
  { _tag: "Duration" },
  'a finite duration that may be negative, such as "-150ms"',
  (value) => {
    const isBehind = typeof value === "number" ? value < 0 : typeof value === "string" && value.trim().startsWith("-")
    const millis = toMillis(!isBehind ? value : typeof value === "number" ? -value : String(value).trim().slice(1))
    return millis === undefined || millis === Infinity ? undefined : isBehind ? -millis : millis
  }
)

const client = O.struct({ weight: O.amount(0), startAt: O.delay, clockSkew, policy })

export type ClientSettings = ReturnType<typeof client.read>

const simulation = O.struct({
  policy,
  bursts: O.struct({ size: O.integer(1), every: O.span }),
  clients: O.either(Array.isArray, O.list(client), O.integer(1, MAX_CLIENTS)),
  layer: clientFields.layer,
  seed: O.anything,
  duration: O.span,
  arrivalRate: O.amount(0),
  dependency: O.struct(modelFields),
  changes: O.list(O.struct({ ...modelFields, at: O.delay, arrivalRate: O.amount(0) })),
  deadline: O.limit,
  priorities: O.struct({ low: O.rate, high: O.rate, critical: O.rate }),
  interval: O.span
})

export interface Settings extends Omit<ReturnType<typeof simulation.read>, "clients"> {
  readonly duration: number
  readonly arrivalRate: number
  readonly interval: number
  readonly clients: ReadonlyArray<ClientSettings>
}

const MAX_CALLS = 20_000_000

const expectedCalls = (
  { bursts, changes = [] }: ReturnType<typeof simulation.read>,
  duration: number,
  first: number,
  clients: number
): number => {
  let [calls, rate, since] = [0, first, 0]
  for (const { arrivalRate = rate, at = 0 } of [...changes].sort((a, b) => (a.at ?? 0) - (b.at ?? 0))) {
    if (at >= duration) break
    ;[calls, rate, since] = [calls + (rate * (at - since)) / 1000, arrivalRate, at]
  }
  const inBursts = clients * (bursts?.size ?? 0) * Math.ceil(duration / (bursts?.every ?? duration))
  return calls + (rate * (duration - since)) / 1000 + inBursts
}

export const settle = (options: unknown): Settings => {
  const given = simulation.read(options, "")
  const { bursts, clients: some = 1, interval = 1000, priorities: shares = {} } = given
  const duration = O.required(given.duration, "duration", "for how long calls arrive")
  const arrivalRate = O.required(given.arrivalRate, "arrivalRate", "calls a second, which may be 0 beside bursts")
  const clients: ReadonlyArray<ClientSettings> =
    typeof some === "number" ? Array.from({ length: some }, () => ({})) : some
  if (bursts !== undefined) O.required(bursts.size, "bursts.size", "how many calls a burst has")
  if (clients.length > MAX_CLIENTS || !clients.some(({ weight = 1 }) => weight > 0))
    throw invalid("clients", some, `1 to ${MAX_CLIENTS} clients, not all of weight 0`)
  if (Object.values(shares).reduce((sum, share) => sum + (share ?? 0), 0) > 1)
    throw invalid("priorities", shares, "shares that add up to at most 1")
  const most = Math.min(MAX_INTERVALS, Math.floor(MAX_CELLS / clients.length))
  if (duration / interval > most)
    throw invalid("interval", interval, `at least a ${most.toLocaleString("en-US")}th of the duration`)
  const calls = expectedCalls(given, duration, arrivalRate, clients.length)
  if (calls > MAX_CALLS)
    throw invalid(
      "arrivalRate",
      arrivalRate,
      `a run of at most ${MAX_CALLS.toLocaleString("en-US")} calls, not ${calls.toPrecision(2)}`
    )
  return { ...given, duration, arrivalRate, interval, clients }
}
