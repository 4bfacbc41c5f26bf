import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { DurationInput } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { DEFAULT_MAX_KEYS, maxKeys } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import { type Judge, judgeFields } from "../../internal/call/outcome.ts"
import {
  type AnySchedule,
  type BackoffData,
  backoffOrPart,
  type Curve,
  curveFields,
  wholeBackoff
} from "../../Schedule/curves.ts"
import { onStoreError } from "../../Store/access.ts"
import type { OnStoreError } from "../../Store/index.ts"
import type { Target } from "../target.ts"

/** Tests the dependency. It is unhealthy if this fails, throws or gives `false`. */
export type HealthCheck =
  | Effect.Effect<unknown, unknown>
  | ((context: { readonly key: string | undefined; readonly signal: AbortSignal }) => unknown)

/** The options of `CircuitBreakerLayer`. It trips when any rule given is met; with none, at 50% failures. */
export interface CircuitBreakerOptions {
  /** Trips at this many failures in a row. Default: none. */
  readonly consecutiveFailures?: number | undefined
  /** Trips when this share of the window's calls has failed. Default: 50%, if no other rule is given. */
  readonly failureRate?: O.RateInput | undefined
  /** Trips at this many failures in the window. Default: none. */
  readonly failureCount?: number | undefined
  /** Trips at this many timeouts in the window. Default: none. */
  readonly timeoutCount?: number | undefined
  /** Trips when this share of the window's calls took `slowCallDuration` or longer. Default: none. */
  readonly slowCallRate?: O.RateInput | undefined
  /** From this duration on, a call is slow. Required with `slowCallRate`. */
  readonly slowCallDuration?: DurationInput | undefined
  /** The window's length. Default: 30 s. */
  readonly window?: DurationInput | undefined
  /** Makes the window the last so many calls instead. Default: none. */
  readonly windowCalls?: number | undefined
  /** The rates need this many calls in the window. Default: 10. */
  readonly minimumCalls?: number | undefined
  /**
   * How long it stays open. A Schedule gives each trip in a row its own delay, and keeps the last. Its input is the error
   * or the result that tripped the circuit. Default: 5 s.
   */
  readonly openFor?: DurationInput | Schedule.Schedule<unknown, never> | BackoffData | undefined
  /** How many calls are let through when half-open. Default: 1. */
  readonly probes?: number | undefined
  /** How many of them must succeed. Default: all. */
  readonly successThreshold?: number | undefined
  /** Reopens if a probe takes longer. Default: none, and a probe that hangs gives up its slot after a minute. */
  readonly probeTimeout?: DurationInput | undefined
  /** Probes in place of real calls, within `probeTimeout` or else 10 s. Default: none. */
  readonly healthCheck?: HealthCheck | undefined
  /** After closing, lets traffic back from a tenth to all of it over this time. Default: 0. */
  readonly rampUp?: DurationInput | undefined
  /** `"observe"` counts and reports, but rejects nothing. Default: `"enforce"`. */
  readonly mode?: "enforce" | "observe" | undefined
  /** How many keys it keeps state for. Calls with further keys are refused. Default: 100,000. */
  readonly maxKeys?: number | undefined
  /** Shares the circuit's state through the `Store`. Each process still counts its own calls. Default: false. */
  readonly shared?: boolean | undefined
  /** How many processes must trip before all do. Default: 1. */
  readonly quorum?: number | undefined
}

/** The options of `Resilience.circuitBreaker`. An error that `when` leaves out counts neither way. */
export interface CircuitBreakerCall<A = unknown, E = unknown, Choice extends OnStoreError = OnStoreError>
  extends Target, Judge<A, E> {
  /** What an error that `when` leaves out counts as. Default: `"ignore"`. */
  readonly otherErrors?: "ignore" | "success" | undefined
  /** How long a failure asks to wait, which makes it a refusal. Default: its `retryAfterMs` or `retryAfter`. */
  readonly retryAfter?: ((outcome: A | E) => DurationInput | undefined) | undefined
  /** What a shared policy does while its store fails: use this process's state, let calls through, or fail them. Default: `"local"`. */
  readonly onStoreError?: Choice | undefined
}

export const fields = {
  consecutiveFailures: O.integer(1),
  failureRate: O.positiveRate,
  failureCount: O.integer(1),
  timeoutCount: O.integer(1),
  slowCallRate: O.positiveRate,
  slowCallDuration: O.span,
  window: O.span,
  windowCalls: O.integer(1, 100_000),
  minimumCalls: O.integer(1),
  openFor: O.either(
    (value) =>
      Schedule.isSchedule(value) || (O.isRecord(value) && Object.keys(value).some((key) => key in curveFields)),
    backoffOrPart,
    O.wait
  ),
  probes: O.integer(1),
  successThreshold: O.integer(1),
  probeTimeout: O.span,
  healthCheck: O.code<HealthCheck>(
    "a function or an Effect",
    (value) => typeof value === "function" || Effect.isEffect(value)
  ),
  rampUp: O.delay,
  mode: O.choice("enforce", "observe"),
  maxKeys,
  shared: O.boolean,
  quorum: O.integer(1)
}
export const callFields = {
  retryAfter: O.callback<(outcome: unknown) => unknown>(),
  ...judgeFields,
  otherErrors: O.choice("ignore", "success"),
  onStoreError
}

export const checkCall = ({ otherErrors, when }: O.Given<typeof callFields>, path: string): void => {
  if (otherErrors === "success")
    O.required(when, O.at(path, "when"), "the errors that count, since otherErrors is given")
}

export const DEFAULT_OPEN_MS = 5000

type Given = O.Given<typeof fields>

/** A symbol keeps this out of `describe` and health. */
export const HasDefaultRule = Symbol("effect-resilience/HasDefaultRule")

export interface Settings extends Omit<Given, "failureRate" | "window"> {
  readonly [HasDefaultRule]?: boolean
  readonly failureRate: number | undefined
  /** Undefined for a count window. */
  readonly window: number | undefined
  readonly minimumCalls: number
  readonly openFor: number | AnySchedule | Curve
  readonly probes: number
  readonly successThreshold: number
  readonly rampUp: number
  readonly maxKeys: number
  readonly shared: boolean
  readonly quorum: number
}

export const settle = (given: Given, path: string): Settings => {
  const { openFor = DEFAULT_OPEN_MS, probes = 1, slowCallDuration, slowCallRate, windowCalls } = given
  const atMost = (
    key: "minimumCalls" | "failureCount" | "timeoutCount" | "successThreshold",
    bound: string,
    most: number | undefined
  ): void => {
    if ((given[key] ?? 0) > (most ?? Infinity)) throw invalid(O.at(path, key), given[key], `at most ${bound} (${most})`)
  }
  for (const key of ["minimumCalls", "failureCount", "timeoutCount"] as const) atMost(key, "windowCalls", windowCalls)
  atMost("successThreshold", "probes", probes)
  if (windowCalls !== undefined && given.window !== undefined) {
    throw invalid(O.at(path, "windowCalls"), windowCalls, "either window or windowCalls, not both")
  }
  if (slowCallRate !== undefined)
    O.required(slowCallDuration, O.at(path, "slowCallDuration"), "the duration from which a call is slow")
  if (slowCallDuration !== undefined)
    O.required(slowCallRate, O.at(path, "slowCallRate"), "the share of slow calls that trips the circuit")
  const hasRule = (given.consecutiveFailures ?? given.failureCount ?? given.timeoutCount ?? slowCallRate) !== undefined
  return {
    ...given,
    [HasDefaultRule]: !hasRule && given.failureRate === undefined,
    failureRate: given.failureRate ?? (hasRule ? undefined : 0.5),
    window: windowCalls === undefined ? (given.window ?? 30_000) : undefined,
    minimumCalls: given.minimumCalls ?? Math.min(10, windowCalls ?? 10),
    openFor: typeof openFor === "number" ? openFor : wholeBackoff(openFor, O.at(path, "openFor")),
    probes,
    successThreshold: given.successThreshold ?? probes,
    rampUp: given.rampUp ?? 0,
    mode: given.mode ?? "enforce",
    maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS,
    shared: given.shared ?? false,
    quorum: given.quorum ?? 1
  }
}
