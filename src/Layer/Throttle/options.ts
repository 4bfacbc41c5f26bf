import type { DurationInput } from "../../internal/options/duration.ts"
import { DEFAULT_MAX_KEYS, maxKeys } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import { type Judge, judgeFields } from "../../internal/call/outcome.ts"
import { type Priority, priority } from "../../internal/options/priority.ts"
import type { Target } from "../target.ts"

/** The options of `ThrottleLayer`. */
export interface ThrottleOptions {
  /** How many calls to send for each one that the dependency accepts. Default: 2. */
  readonly multiplier?: number | undefined
  /** How far back calls count. Default: 5 s. */
  readonly window?: DurationInput | undefined
  /** Nothing is held back until the window has this many calls. Default: 10. */
  readonly minimumCalls?: number | undefined
  /** How many keys it keeps state for. Calls with further keys are refused. Default: 100,000. */
  readonly maxKeys?: number | undefined
}

/** The options of `Resilience.throttle`. `when` and `whenResult` choose the refusals; other answers count as accepted. */
export interface ThrottleCall<A = unknown, E = unknown> extends Target, Judge<A, E> {
  /** Lower priorities are held back first. Default: `"normal"`. */
  readonly priority?: Priority | undefined
}

export const fields = { multiplier: O.amount(1), window: O.span, minimumCalls: O.integer(1), maxKeys }
export const callFields = { ...judgeFields, priority }
export type Settings = Required<O.Given<typeof fields>>

export const settle = (given: O.Given<typeof fields>): Settings => ({
  multiplier: given.multiplier ?? 2,
  window: given.window ?? 5000,
  minimumCalls: given.minimumCalls ?? 10,
  maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS
})
