import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { spawn } from "../platform/fibers.ts"
import { ON_WORKERS } from "../platform/workers.ts"
import type { Cancellable } from "../time/timers.ts"
import { ifRequestEnds, reclaim } from "./heartbeat.ts"

type Release<A, E> = (exit: Exit.Exit<A, E>) => Effect.Effect<void> | undefined

const guardedOnWorkers = <A, E, R>(self: Effect.Effect<A, E, R>, release: Release<A, E>): Effect.Effect<A, E, R> =>
  Effect.withFiber(({ context }) => {
    let heartbeat: Cancellable | undefined
    let released = false
    const once: Release<A, E> = (exit) => {
      heartbeat?.cancel()
      if (released) return undefined
      released = true
      return release(exit)
    }
    const releasing = Effect.suspend(() => once(Exit.interrupt()) ?? Effect.void)
    const start = (): Effect.Effect<A, E, R> => {
      heartbeat = ifRequestEnds(() => spawn(context, releasing))
      return self
    }
    return Effect.onExitPrimitive(Effect.flatMap(reclaim() ?? Effect.void, start), once)
  })

/**
 * `Effect.onExit`, for state that other calls can see. On Workers a request can end with no finalizer run, and another
 * request then runs `release`.
 *
 * A fiber can be interrupted between any two effects. So take the resource inside `self`, never before `guarded`, and
 * let `release` cope with a `self` that has not started.
 */
export const guarded: typeof guardedOnWorkers = ON_WORKERS ? guardedOnWorkers : Effect.onExitPrimitive
