import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { uniqueId } from "../../internal/time/random.ts"
import {
  type Algorithm,
  type LeaseId,
  type QuotaLimit,
  Store,
  type StoreId,
  type StoreService
} from "../../Store/index.ts"

/** One thing that a store must do. `run` dies with an Error that says what was wrong. */
export interface ConformanceCase {
  /** What the case checks. */
  readonly name: string
  /** It fails if the store breaks that rule. */
  readonly run: Effect.Effect<void, StoreError, Store>
}

export const same = (what: string, actual: unknown, expected: unknown): void => {
  const [got, wanted] = [JSON.stringify(actual), JSON.stringify(expected)]
  if (got !== wanted) throw new Error(`${what}: expected ${wanted}, got ${got}`)
}

export const between = (what: string, actual: number, low: number, high: number): void => {
  if (!(actual > low && actual <= high))
    throw new Error(`${what}: expected above ${low} and at most ${high}, got ${actual}`)
}

export const check = (
  name: string,
  body: (store: StoreService, id: StoreId) => Generator<Effect.Effect<unknown, StoreError>, void, never>
): ConformanceCase => ({
  name,
  run: Store.use((store) => Effect.gen(() => body(store, { name: `conformance-${uniqueId()}`, key: "key" })))
})

export const HOUR = 3_600_000
export const rule = (algorithm: Algorithm, limit: number, per: number): QuotaLimit => ({
  algorithm,
  limit,
  per,
  burst: limit
})
export const take = { _tag: "Take", cost: 1 } as const
export const together = <A>(
  count: number,
  f: (index: number) => Effect.Effect<A, StoreError>
): Effect.Effect<Array<A>, StoreError> => Effect.forEach(Array(count).keys(), f, { concurrency: "unbounded" })

export const leaseOf = (id: StoreId, holder: string): LeaseId => ({ ...id, stage: "lock", holder })
