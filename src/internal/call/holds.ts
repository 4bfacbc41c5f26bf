/** What the policies around a call hold for it, so that a call inside it can tell when it would wait for its own caller. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import { type AnyFiber, type Env, provideUntilExit } from "../platform/env.ts"
import type { Cancellable } from "../time/timers.ts"
import { isAwaitedBy } from "./awaited.ts"

/** Permits whose holders can all end up waiting for one another. */
export interface Pool {
  /** How many permits have a holder with a call inside it that waits for the pool. */
  blocked: number
}

/** A permit, a lock, a probe or a shared run. `owner` and `key` say which. */
export class Hold {
  readonly owner: object
  readonly key: string
  /** The holder. It is let go at the release: a try's signal keeps the hold, and must not keep the call's result too. */
  fiber: AnyFiber | undefined
  outer: Hold | undefined
  released = false
  private readonly pool: Pool | undefined
  private readonly weight: number
  private waitersInside = 0

  constructor(fiber: AnyFiber, owner: object, key: string, pool?: Pool, weight: number = 1) {
    this.weight = weight
    this.owner = owner
    this.key = key
    this.fiber = fiber
    this.outer = innermostHold(fiber)
    this.pool = pool
  }

  end(): void {
    this.countWaiters(-this.waitersInside)
    this.released = true
    this.fiber = undefined
    while (this.outer?.released === true) this.outer = this.outer.outer
  }

  countWaiters(change: number): void {
    if (this.released) return
    const wasBlocked = this.waitersInside > 0
    this.waitersInside += change
    if (this.pool !== undefined)
      this.pool.blocked += this.weight * (Number(this.waitersInside > 0) - Number(wasBlocked))
  }
}

const CurrentHold = Context.Reference<Hold | undefined>("effect-resilience/Hold", { defaultValue: () => undefined })

export const innermostHold = (env: Env): Hold | undefined => env.getRef(CurrentHold)

export const withHold = (context: Context.Context<never>, hold: Hold | undefined): Context.Context<never> =>
  Context.addUnsafe(context, CurrentHold.key, hold)

/** The holds around `env` that are still held, from the innermost. */
export const holdsAround = (env: Env): Array<Hold> => {
  const holds: Array<Hold> = []
  for (let hold = innermostHold(env); hold !== undefined; hold = hold.outer) if (!hold.released) holds.push(hold)
  return holds
}

/** Runs `self` inside a new hold. */
export const holding = <A, E, R>(
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  owner: object,
  key: string,
  pool?: Pool,
  weight?: number
): Effect.Effect<A, E, R> => {
  const hold = new Hold(fiber, owner, key, pool, weight)
  return provideUntilExit(self, CurrentHold, hold, () => hold.end())
}

/**
 * For a call that has just joined a queue: calls `onNested` if a caller that waits for it holds the same thing. Cancel
 * it when the call leaves the queue.
 */
export const whenNested = (
  fiber: AnyFiber,
  owner: object,
  key: string,
  onNested: () => void
): Cancellable | undefined => {
  if (innermostHold(fiber) === undefined) return undefined
  const same = holdsAround(fiber).filter((hold) => hold.owner === owner && hold.key === key)
  if (same.length === 0) return undefined
  let blocked: ReadonlyArray<Hold> = []
  let cancelled = false
  // A fiber that has only just been forked is not yet known to be awaited.
  void Promise.resolve().then(() => {
    if (cancelled) return
    blocked = same.filter(
      (hold) => !hold.released && isAwaitedBy(hold.fiber!, fiber, (each) => holdsAround(each).includes(hold))
    )
    for (const hold of blocked) hold.countWaiters(1)
    if (blocked.length > 0) onNested()
  })
  return {
    cancel: () => {
      if (!cancelled) for (const hold of blocked) hold.countWaiters(-1)
      cancelled = true
    }
  }
}
