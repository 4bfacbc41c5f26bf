import type * as Effect from "effect/Effect"
import type * as Schema from "effect/Schema"
import type { DurationInput } from "../../internal/options/duration.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { DEFAULT_MAX_KEYS, maxKeys } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import { judgeFields } from "../../internal/call/outcome.ts"
import { onStoreError } from "../../Store/access.ts"
import type { OnStoreError } from "../../Store/index.ts"
import type { Target } from "../target.ts"

/** What a `CacheStore` holds. Times are milliseconds since 1970. */
export interface CacheEntry {
  /** The version of this format. */
  readonly v: 1
  /** False if `value` is an error that `keepError` chose to keep. */
  readonly ok: boolean
  /** The result, or the error. */
  readonly value: unknown
  /** When it goes stale, in milliseconds since 1970. */
  readonly freshUntil: number
}

type Awaitable<A> = A | PromiseLike<A> | Effect.Effect<A, unknown>

/** A place of your own for cache entries. A `Map` fits. Each method may return a value, a promise or an Effect. */
export interface CacheStore {
  /** Gives the entry that was set, or nothing. */
  get(key: string): Awaitable<CacheEntry | null | undefined>
  /** The entry is of no use after `keepMs`. */
  set(key: string, entry: CacheEntry, keepMs: number): unknown
  /** Removes the entry, if there is one. */
  delete(key: string): unknown
}

export type Codec = Schema.Codec<unknown, unknown>

/** The options of `CacheLayer`. */
export interface CacheOptions {
  /** How long a result is fresh. Required. */
  readonly ttl?: DurationInput | undefined
  /** This result's ttl. `undefined` means `ttl`, and 0 means that the result is not kept. Default: none. */
  ttlOf?(this: void, result: unknown): DurationInput | undefined
  /** Shortens each ttl by up to this share, so that entries made together do not expire together. Default: 0. */
  readonly ttlJitter?: O.RateInput | undefined
  /** How long a kept error is fresh. Default: `ttl`. */
  readonly errorTtl?: DurationInput | undefined
  /** How many entries memory holds. The least recently used goes first. Default: 1,000. */
  readonly capacity?: number | undefined
  /** The most that the entries in memory may add up to. A larger result is not kept. Default: no limit. */
  readonly maxSize?: number | undefined
  /** A result's size, in the unit of `maxSize`. Default: an estimate of its bytes. */
  sizeOf?(this: void, result: unknown): number
  /** For this long after the ttl, a call gets the stale result at once and refreshes it in the background. Default: 0. */
  readonly staleWhileRevalidate?: DurationInput | undefined
  /** For this long after the ttl, a call that fails gets the stale result. Default: 0. */
  readonly staleIfError?: DurationInput | undefined
  /** With a result within `staleIfError`, a call waits this long for the load and then gets that result. The load goes on. Default: none. */
  readonly softTimeout?: DurationInput | undefined
  /** How long a load goes on after its last caller has left, so that its result is still kept. Default: 0. */
  readonly keepLoading?: DurationInput | undefined
  /** Part of every key. Changing it leaves all entries behind. Default: empty. */
  readonly version?: string | undefined
  /** Keeps the entries in a store of your own. Default: memory. */
  readonly store?: CacheStore | undefined
  /** How long `store` may take. Default: 1 s. */
  readonly storeTimeout?: DurationInput | undefined
  /** Keeps the entries in the `Store`. Default: false. */
  readonly shared?: boolean | undefined
  /** Encodes shared results. Default: none, and they must be plain JSON. */
  readonly schema?: Codec | undefined
  /** Encodes shared errors. Default: none, and they are not kept. */
  readonly errorSchema?: Codec | undefined
  /** Past this many runs under way, stale results are not refreshed in the background. Default: 100,000. */
  readonly maxKeys?: number | undefined
}

/** The options of `Resilience.cache`. */
export interface CacheCall<A = unknown, E = unknown, Choice extends OnStoreError = OnStoreError> extends Target {
  /** Calls with the same name and key must be interchangeable. Required. */
  readonly key: string
  /** Chooses errors to keep, such as "not found". By default none is kept. */
  readonly keepError?: ((error: E) => boolean) | undefined
  /** Chooses results to keep. By default all are, except those that another stage of the spec calls failures. */
  readonly keepResult?: ((result: A) => boolean) | undefined
  /** This result's ttl. Default: the layer's `ttlOf`. */
  readonly ttlOf?: ((result: A) => DurationInput | undefined) | undefined
  /** Another name for `keepError`. Default: none. */
  readonly when?: ((error: E) => boolean) | undefined
  /** Another name for `keepResult`. Default: all. */
  readonly whenResult?: ((result: A) => boolean) | undefined
  /** Runs the call even if there is a fresh entry, and replaces it. Default: false. */
  readonly refresh?: boolean | undefined
  /** What to do while the store fails. Default: `"allow"`, which makes that a miss. */
  readonly onStoreError?: Choice | undefined
}

// `Schema.isSchema` would bring Schema into every bundle.
const codec = O.code<Codec>("a Schema", (value) => typeof (Object(value) as Partial<Codec>).ast === "object")

const ttlOf = O.callback<(result: unknown) => DurationInput | undefined>()

export const fields = {
  ttl: O.wait,
  ttlOf,
  ttlJitter: O.rate,
  errorTtl: O.wait,
  capacity: O.integer(1, 8_000_000),
  maxSize: O.integer(1),
  sizeOf: O.callback<(result: unknown) => number>(),
  staleWhileRevalidate: O.wait,
  staleIfError: O.wait,
  softTimeout: O.wait,
  keepLoading: O.delay,
  version: O.text,
  store: O.code<CacheStore>("an object with get, set and delete", (value) =>
    ["get", "set", "delete"].every((name) => typeof (value as Record<string, unknown> | null)?.[name] === "function")
  ),
  storeTimeout: O.limit,
  shared: O.boolean,
  schema: codec,
  errorSchema: codec,
  maxKeys
}
export const callFields = {
  ...judgeFields,
  keepError: O.predicate,
  keepResult: O.predicate,
  ttlOf,
  refresh: O.boolean,
  onStoreError
}

export const checkCall = (call: O.Given<typeof callFields>, path: string): void => {
  for (const [name, other] of [
    ["keepError", "when"],
    ["keepResult", "whenResult"]
  ] as const) {
    if (call[name] && call[other]) throw invalid(O.at(path, other), call[other], `only one of ${name} and ${other}`)
  }
}

type Given = O.Given<typeof fields>
type Optional = "ttlOf" | "softTimeout" | "keepLoading" | "maxSize" | "sizeOf" | "store" | "schema" | "errorSchema"
export type Settings = Required<Omit<Given, Optional>> & Pick<Given, Optional>

export const settle = (given: Given, path: string): Settings => {
  const ttl = O.required(given.ttl, O.at(path, "ttl"), 'how long a result is fresh, such as "1 min"')
  if (given.shared === true && given.store !== undefined)
    throw invalid(O.at(path, "shared"), true, "either shared or a store, not both")
  if (given.sizeOf !== undefined)
    O.required(given.maxSize, O.at(path, "maxSize"), "the total that sizeOf counts toward")
  if ((given.softTimeout ?? Infinity) < Infinity && !given.staleIfError)
    throw invalid(
      O.at(path, "softTimeout"),
      given.softTimeout,
      "only with staleIfError, which keeps the result to serve"
    )
  return {
    ...given,
    ttl,
    ttlJitter: given.ttlJitter ?? 0,
    errorTtl: given.errorTtl ?? ttl,
    capacity: given.capacity ?? 1000,
    staleWhileRevalidate: given.staleWhileRevalidate ?? 0,
    staleIfError: given.staleIfError ?? 0,
    version: given.version ?? "",
    storeTimeout: given.storeTimeout ?? 1000,
    shared: given.shared ?? false,
    maxKeys: given.maxKeys ?? DEFAULT_MAX_KEYS
  }
}
