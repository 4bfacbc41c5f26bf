import type { DurationInput } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { DEFAULT_MAX_KEYS, maxKeys } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import { type Judge, judgeFields } from "../../internal/call/outcome.ts"
import { type Priority, priority } from "../../internal/options/priority.ts"
import { onStoreError } from "../../Store/access.ts"
import type { Algorithm, OnStoreError, QuotaLimit } from "../../Store/index.ts"
import type { Target } from "../target.ts"

/** One limit: `limit` units of cost for each `per`. */
export interface RateLimitRule {
  /** How many calls, or units of cost, to allow in each period. Required. */
  readonly limit: number
  /** The period. Required. */
  readonly per: DurationInput
  /** How the calls are spread over the period. Default: `"token-bucket"`. */
  readonly algorithm?: Algorithm | undefined
  /** How much a token bucket can save up. Default: `limit`. */
  readonly burst?: number | undefined
  /** What it counts, such as `"tokens"`. It is then charged only a cost that names this unit. Default: calls. */
  readonly unit?: string | undefined
}

/** A number for the limits that have no unit, or a number for each unit. With `{ tokens: 50 }`, a limit that has no unit is charged 1. */
export type CallCost = number | Readonly<Record<string, number>>

export const callCost: O.Kind<CallCost> = O.either(O.isRecord, O.dictionary(O.amount(0)), O.amount(0))

/** The options of `RateLimiterLayer`. Give `limit` and `per`, or `limits`. */
export interface RateLimiterOptions extends Partial<RateLimitRule> {
  /** Several limits. A call spends from all of them or from none. Default: only `limit` and `per`. */
  readonly limits?: ReadonlyArray<RateLimitRule> | undefined
  /** How long a call may wait for its turn. Default: 0. */
  readonly maxWait?: DurationInput | undefined
  /** How many calls may wait, for each key. Default: 10,000. */
  readonly queue?: number | undefined
  /** How many keys it keeps a quota for. `overflow` says what further keys get. Default: 100,000. */
  readonly maxKeys?: number | undefined
  /** Past `maxKeys`, new keys are refused, or share a fixed set of quotas. Default: `"reject"`; on a server, `"share"`. */
  readonly overflow?: "reject" | "share" | undefined
  /** Keeps the quota in the `Store`. Default: false. */
  readonly shared?: boolean | undefined
}

/** The options of `Resilience.rateLimit`. */
export interface RateLimitCall<A = unknown, E = unknown, Choice extends OnStoreError = OnStoreError>
  extends Target, Judge<A, E> {
  /** What the call spends of the limit. Default: 1. */
  readonly cost?: CallCost | undefined
  /** Higher priorities leave the queue first, and push lower ones out of a full one. Default: `"normal"`. */
  readonly priority?: Priority | undefined
  /** With `"failures"`, a call gets its cost back unless it fails as `when` and `whenResult` choose. Default: `"calls"`. */
  readonly count?: "calls" | "failures" | undefined
  /** What a shared policy does while its store fails: use this process's state, let calls through, or fail them. Default: `"local"`. */
  readonly onStoreError?: Choice | undefined
}

export interface Settings {
  readonly limits: ReadonlyArray<QuotaLimit>
  readonly maxWait: number
  readonly queue: number
  readonly maxKeys: number
  readonly overflow: "reject" | "share"
  readonly shared: boolean
}

const ruleFields = {
  limit: O.integer(1),
  per: O.span,
  algorithm: O.choice("token-bucket", "leaky-bucket", "fixed-window", "sliding-window"),
  burst: O.integer(1),
  unit: O.text
}

export const fields = {
  ...ruleFields,
  limits: O.list(O.struct(ruleFields)),
  maxWait: O.wait,
  queue: O.integer(0),
  maxKeys,
  overflow: O.choice("reject", "share"),
  shared: O.boolean
}
export const callFields = {
  ...judgeFields,
  cost: callCost,
  priority,
  count: O.choice("calls", "failures"),
  onStoreError
}

const settleRule = (rule: O.Given<typeof ruleFields>, path: string): QuotaLimit => {
  const limit = O.required(rule.limit, O.at(path, "limit"), "how many calls to allow in each period")
  const per = O.required(rule.per, O.at(path, "per"), 'the period, such as "1s"')
  const algorithm = rule.algorithm ?? "token-bucket"
  const burst = rule.burst ?? limit
  if (burst !== limit && algorithm !== "token-bucket") {
    throw invalid(O.at(path, "burst"), burst, `no burst with "${algorithm}": only a token bucket has one`)
  }
  return { algorithm, limit, per, burst, ...(rule.unit !== undefined && { unit: rule.unit }) }
}

export const settle = (given: O.Given<typeof fields>, path: string): Settings => {
  if (
    given.limits !== undefined &&
    (given.limits.length === 0 ||
      (given.limit ?? given.per ?? given.algorithm ?? given.burst ?? given.unit) !== undefined)
  ) {
    throw invalid(
      O.at(path, "limits"),
      given.limits,
      "at least one limit, and no limit, per, algorithm or burst beside them"
    )
  }
  if ((given.queue ?? 0) > 0) O.required(given.maxWait, O.at(path, "maxWait"), "how long a call may wait in the queue")
  return {
    limits: given.limits?.map((rule, index) => settleRule(rule, `${path}.limits[${index}]`)) ?? [
      settleRule(given, path)
    ],
    maxWait: given.maxWait ?? 0,
    queue: given.queue ?? 10_000,
    maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS,
    overflow: given.overflow ?? "reject",
    shared: given.shared ?? false
  }
}

export const checkCall = (call: O.Given<typeof callFields>, path: string): void => {
  if ((call.when ?? call.whenResult) !== undefined && call.count !== "failures") {
    throw invalid(O.at(path, "count"), call.count, '"failures", since when or whenResult is given')
  }
}
