/** What the policies around a call hold for it, so that a call inside it can tell when it would wait for its own caller. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import { type AnyFiber, type Env, provideUntilExit } from "../platform/env.ts"

/** A permit, a lock, a probe or a shared run. `owner` and `key` say which. */
export class Hold {
  readonly owner: object
  readonly key: string
  /** The holder. It is let go at the release: a try's signal keeps the hold, and must not keep the call's result too. */
  fiber: AnyFiber | undefined
  outer: Hold | undefined
  released = false
  /** How many permits it has. */
  readonly weight: number

  constructor(fiber: AnyFiber, owner: object, key: string, weight: number) {
    this.weight = weight
    this.owner = owner
    this.key = key
    this.fiber = fiber
    this.outer = innermostHold(fiber)
  }

  end(): void {
    this.released = true
    this.fiber = undefined
    while (this.outer?.released === true) this.outer = this.outer.outer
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
  weight: number = 1
): Effect.Effect<A, E, R> => {
  const hold = new Hold(fiber, owner, key, weight)
  return provideUntilExit(self, CurrentHold, hold, () => hold.end())
}
