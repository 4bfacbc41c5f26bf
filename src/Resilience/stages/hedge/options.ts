import type { DurationInput } from "../../../internal/options/duration.ts"
import * as O from "../../../internal/options/options.ts"
import { type Judge, judgeFields } from "../../../internal/call/outcome.ts"
import { budget, type BudgetInput } from "../budget/index.ts"

/** The options of `Resilience.hedge`. `when` and `whenResult` choose the outcomes that are not an answer. */
export interface HedgeOptions<A = unknown, E = unknown> extends Judge<A, E> {
  /** Labels events, and picks the budget and the latencies. Default: `"default"`. */
  readonly name?: string | undefined
  /** How long to wait before each further try: a duration, or a quantile of recent latency such as `"p95"`. Required. */
  readonly delay: DurationInput
  /** With a quantile, the delay until 20 calls have been seen. Default: only a failure starts another try. */
  readonly initialDelay?: DurationInput | undefined
  /** The tries after the first. Default: 1. */
  readonly hedges?: number | undefined
  /** How long an error or a result asks to wait, which ends the hedging. Default: its `retryAfterMs` or `retryAfter`. */
  readonly retryAfter?: ((outcome: A | E) => DurationInput | undefined) | undefined
  /** Limits hedges to a share of the first tries. `true` is 10%, plus 100 in 10 s. Default: no budget. */
  readonly budget?: BudgetInput | undefined
}

const quantile = O.scalar({ _tag: "Text" }, 'a quantile from "p1" to "p99.9"', (value) => {
  const text = String(value).trim().toLowerCase()
  return /^p[1-9]\d?(?:\.\d{1,3})?$/.test(text) ? text : undefined
})

export const hedgeFields = {
  ...judgeFields,
  delay: O.either((value) => typeof value === "string" && /^\s*p/i.test(value), quantile, O.wait),
  initialDelay: O.wait,
  hedges: O.integer(0, 100),
  retryAfter: O.callback<(outcome: unknown) => unknown>(),
  budget
}

export type HedgeSettings = O.Given<typeof hedgeFields>
