/** The optional operations, for any store. Where it lacks them, calls still go in one round trip, but in no fair order. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { StoreError } from "../../Errors.ts"
import { invalid } from "../../internal/options/invalid.ts"
import type { QuotaLimit, StoreService } from "../index.ts"

type Operation<Name extends keyof StoreService> = NonNullable<StoreService[Name]>

const sameInAll = (costs: ReadonlyArray<number>): number => {
  if (costs.every((cost) => cost === costs[0])) return costs[0]!
  throw invalid("cost", costs, "one cost for all limits, since this Store has no takeTurn and adjust")
}

/** Asks for all at once. Gives the answers up to the first refusal, and undoes every grant after that or after an error. */
const inOrder = <A>(
  asks: ReadonlyArray<Effect.Effect<A, StoreError>>,
  isGrant: (answer: A) => boolean,
  undo: (answer: A, index: number) => Effect.Effect<unknown, StoreError>
): Effect.Effect<ReadonlyArray<A>, StoreError> =>
  Effect.flatMap(Effect.forEach(asks, Effect.result, { concurrency: "unbounded" }), (results) => {
    const failure = results.find(Result.isFailure)
    const refused = results.findIndex((result) => Result.isFailure(result) || !isGrant(result.success))
    const kept = failure !== undefined ? 0 : refused < 0 ? results.length : refused + 1
    const undone = results.flatMap((result, index) =>
      index >= kept && Result.isSuccess(result) && isGrant(result.success)
        ? Effect.ignore(undo(result.success, index))
        : []
    )
    return Effect.andThen(
      Effect.all(undone, { concurrency: "unbounded", discard: true }),
      failure === undefined
        ? Effect.succeed(results.slice(0, kept).map(Result.getOrThrow))
        : Effect.fail(failure.failure)
    )
  })

/** `turn.calls` must not be empty. */
export const takeTurnIn = (
  store: StoreService,
  ...args: Parameters<Operation<"takeTurn">>
): ReturnType<Operation<"takeTurn">> => {
  if (store.takeTurn !== undefined) return store.takeTurn(...args)
  const [id, limits, { calls }] = args
  const costs = calls.map((call) => sameInAll(call.costs))
  return Effect.map(
    inOrder(
      costs.map((cost) => store.quota(id, limits, { _tag: "Take", cost })),
      ({ waitMs }) => waitMs === 0,
      ({ now }, index) => store.quota(id, limits, { _tag: "Refund", cost: costs[index]!, takenAt: now })
    ),
    (replies) => {
      const { limits: usage, pausedForMs, waitMs } = replies.at(-1)!
      const starts = replies.flatMap((reply) => (reply.waitMs === 0 ? reply.now : []))
      return { now: Math.max(...replies.map(({ now }) => now)), waitMs, pausedForMs, limits: usage, starts }
    }
  )
}

/** Without `adjust`, an overrun is charged only as far as one more take allows. */
export const adjustIn = (
  store: StoreService,
  id: Parameters<Operation<"adjust">>[0],
  limits: ReadonlyArray<QuotaLimit>,
  changes: ReadonlyArray<number>,
  takenAt: number
): ReturnType<Operation<"adjust">> => {
  const isRefund = changes.every((change) => change === changes[0] && change <= 0)
  if (store.adjust !== undefined && !isRefund) return store.adjust(id, limits, changes, takenAt)
  const change = sameInAll(changes)
  return store.quota(
    id,
    limits,
    change > 0 ? { _tag: "Take", cost: change } : { _tag: "Refund", cost: -change, takenAt }
  )
}

export const acquireTurnIn = (
  store: StoreService,
  ...args: Parameters<Operation<"acquireTurn">>
): ReturnType<Operation<"acquireTurn">> => {
  if (store.acquireTurn !== undefined) return store.acquireTurn(...args)
  const [id, limit, ttlMs, { calls }] = args
  const holders = calls.flat()
  const release = (holder: string): Effect.Effect<void, StoreError> => store.release({ ...id, holder })
  const asked = inOrder(
    holders.map((holder) => store.acquire({ ...id, holder }, limit, ttlMs)),
    ({ fencingToken }) => fencingToken !== undefined,
    (_, index) => release(holders[index]!)
  )
  return Effect.flatMap(asked, (replies) => {
    const tokens = replies.flatMap(({ fencingToken }) => fencingToken ?? [])
    const fencingTokens: Array<number> = []
    let used = 0
    for (const { length } of calls) {
      if (used + length > tokens.length) break
      fencingTokens.push(tokens[(used += length) - 1]!)
    }
    const spare = Effect.forEach(holders.slice(used, tokens.length), release, { concurrency: "unbounded" })
    // Others may be waiting, unseen.
    return Effect.as(Effect.ignore(spare), { fencingTokens, rivals: 1, rivalLagMs: 0 })
  })
}
