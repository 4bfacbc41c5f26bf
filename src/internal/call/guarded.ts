import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { spawn } from "../platform/fibers.ts"
import { ifRequestEnds, reclaim } from "./heartbeat.ts"
import { bracketed, enclosed } from "./inline.ts"
import type { Cancellable } from "../time/timers.ts"
import { ON_WORKERS } from "../platform/workers.ts"

const guardedOnWorkers = <A, E, R>(
  body: () => Effect.Effect<A, E, R>,
  release: (exit: Exit.Exit<A, E>) => Effect.Effect<void> | undefined
): Effect.Effect<A, E, R> =>
  Effect.withFiber(({ context }) => {
    let heartbeat: Cancellable | undefined
    let released = false
    const once: typeof release = (exit) => {
      heartbeat?.cancel()
      if (released) return undefined
      released = true
      return release(exit)
    }
    const start = (): Effect.Effect<A, E, R> => {
      heartbeat = ifRequestEnds(() =>
        spawn(
          context,
          Effect.suspend(() => once(Exit.interrupt()) ?? Effect.void)
        )
      )
      return body()
    }
    return bracketed(() => {
      const reclaiming = reclaim()
      return reclaiming === undefined ? start() : Effect.flatMap(reclaiming, start)
    }, once)
  })

/**
 * Runs `body` with `release` already installed. A fiber can be interrupted between any two effects, so whatever
 * `release` gives back must be taken inside `body`, never before it. On Workers, `release` also runs, in another
 * request, if this one ends first.
 */
export const guarded: typeof bracketed = ON_WORKERS ? guardedOnWorkers : bracketed

const enclosedOnWorkers: typeof enclosed = (enclosure) =>
  guardedOnWorkers(
    () => enclosure.enter(),
    (exit) => enclosure.leave(exit)
  )

/** `guarded`, for a finalizer that gives no Effect. */
export const guardedPlainly: typeof enclosed = ON_WORKERS ? enclosedOnWorkers : enclosed
