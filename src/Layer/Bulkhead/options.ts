import type { DurationInput } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { DEFAULT_MAX_KEYS, maxKeys } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import { type Judge, judgeFields } from "../../internal/call/outcome.ts"
import { type Priority, priority } from "../../internal/options/priority.ts"
import { onStoreError } from "../../Store/access.ts"
import type { OnStoreError } from "../../Store/index.ts"
import type { Target } from "../target.ts"

/** The options of `BulkheadLayer`. */
export interface BulkheadOptions {
  /** How many calls may run at once, for each key. `"adaptive"` finds that out from latency and drops. Required. */
  readonly concurrency?: number | "adaptive" | undefined
  /** How many calls may wait. Default: 0. When adaptive: 10,000, and it sheds those that wait too long. */
  readonly queue?: number | undefined
  /** How long a call may wait. Default: no limit. When adaptive and without `queue`, it follows the latency. */
  readonly maxWait?: DurationInput | undefined
  /** The lowest that an adaptive limit goes. Default: 1. */
  readonly minConcurrency?: number | undefined
  /** The highest that an adaptive limit goes. Default: 10,000. */
  readonly maxConcurrency?: number | undefined
  /** How many keys it keeps state for. Calls with further keys are refused. Default: 100,000. */
  readonly maxKeys?: number | undefined
  /** Keeps the permits in the `Store`, as leases. Default: false. */
  readonly shared?: boolean | undefined
  /** How long a shared permit outlives a holder that has died. Default: 10 s. */
  readonly ttl?: DurationInput | undefined
}

/**
 * The options of `Resilience.bulkhead`. `when` and `whenResult` choose the drops that lower an adaptive limit; by default
 * these are timeouts, and errors with a retry-after hint.
 */
export interface BulkheadCall<A = unknown, E = unknown, Choice extends OnStoreError = OnStoreError>
  extends Target, Judge<A, E> {
  /** Higher priorities leave the queue first, and push lower ones out of a full one. Default: `"normal"`. */
  readonly priority?: Priority | undefined
  /** Whose call this is. A full bulkhead is shared fairly among tenants, within each priority. Default: none. */
  readonly tenant?: string | undefined
  /** How many permits it takes. Default: 1. */
  readonly permits?: number | undefined
  /** What a shared policy does while its store fails: use this process's state, let calls through, or fail them. Default: `"local"`. */
  readonly onStoreError?: Choice | undefined
}

export interface Settings {
  readonly concurrency: number | "adaptive"
  /** Undefined if an adaptive limit manages the queue. */
  readonly queue: number | undefined
  readonly maxWait: number
  readonly minConcurrency: number
  readonly maxConcurrency: number
  readonly maxKeys: number
  readonly shared: boolean
  readonly ttl: number
}

export const fields = {
  concurrency: O.either(
    (value) => typeof value === "string" && /^\s*[a-z]/i.test(value),
    O.choice("adaptive"),
    O.integer(1)
  ),
  queue: O.integer(0),
  maxWait: O.wait,
  minConcurrency: O.integer(1),
  maxConcurrency: O.integer(1),
  maxKeys,
  shared: O.boolean,
  ttl: O.span
}
export const callFields = { ...judgeFields, priority, tenant: O.text, permits: O.integer(1, 1_000_000), onStoreError }

export const settle = (given: O.Given<typeof fields>, path: string): Settings => {
  const concurrency = O.required(
    given.concurrency,
    O.at(path, "concurrency"),
    'a whole number of 1 or more, or "adaptive"'
  )
  const adaptive = concurrency === "adaptive"
  const { minConcurrency = 1, maxConcurrency = Math.max(10_000, minConcurrency), shared = false } = given
  if (adaptive && shared) throw invalid(O.at(path, "shared"), true, "false: each process finds its own adaptive limit")
  if (maxConcurrency < minConcurrency) {
    throw invalid(O.at(path, "maxConcurrency"), maxConcurrency, `at least minConcurrency (${minConcurrency})`)
  }
  if (!adaptive && (given.maxWait ?? 0) > 0)
    O.required(given.queue, O.at(path, "queue"), "how many calls may wait for maxWait")
  return {
    concurrency,
    queue: given.queue ?? (adaptive ? undefined : 0),
    maxWait: given.maxWait ?? Infinity,
    minConcurrency,
    maxConcurrency,
    maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS,
    shared,
    ttl: given.ttl ?? 10_000
  }
}
