import type { DurationInput } from "../../internal/options/duration.ts"
import { DEFAULT_MAX_KEYS, maxKeys } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import type { Target } from "../target.ts"

interface Terms {
  /** How long a shared lock outlives a holder that has died. It is renewed while the work runs. Default: 10 s. */
  readonly ttl?: DurationInput | undefined
  /** How long to wait for the lock. Default: no limit. */
  readonly maxWait?: DurationInput | undefined
}

/** The options of `LockLayer`. */
export interface LockOptions extends Terms {
  /** How many calls may wait, for each key. Default: 10,000. */
  readonly queue?: number | undefined
  /** How many keys it keeps state for. Calls with further keys are refused. Default: 100,000. */
  readonly maxKeys?: number | undefined
  /** Keeps the locks in the `Store`. Default: false. */
  readonly shared?: boolean | undefined
}

/** The options of `Resilience.lock`. `key` says what is locked. */
export interface LockCall extends Target, Terms {}

export const callFields = { ttl: O.span, maxWait: O.wait }
export const fields = { ...callFields, queue: O.integer(0), maxKeys, shared: O.boolean }
export type Settings = Required<O.Given<typeof fields>>
export type LockRequest = Target & O.Given<typeof callFields>

export const settle = (given: O.Given<typeof fields>): Settings => ({
  ttl: given.ttl ?? 10_000,
  maxWait: given.maxWait ?? Infinity,
  queue: given.queue ?? 10_000,
  maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS,
  shared: given.shared ?? false
})
