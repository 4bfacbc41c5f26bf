import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { inThisContext } from "../internal/platform/asyncContext.ts"
import { detached } from "../internal/call/detached.ts"
import { type Env, retain } from "../internal/platform/env.ts"
import { spawn } from "../internal/platform/fibers.ts"
import { frameOf } from "../internal/call/frame.ts"
import { callback } from "../internal/options/options.ts"
import { reporter } from "../internal/call/report.ts"
import { isThenable, toEffect } from "../internal/call/thenable.ts"
import { ON_WORKERS } from "../internal/platform/workers.ts"
import type { ResilienceEvent } from "./Event.ts"
import { CurrentHub, hubOf, type Sink } from "./hub.ts"

/**
 * Hears events as they happen. If it returns a promise or an Effect, no call waits for that: later events queue until
 * it is done, and those past 1,024 are dropped and counted.
 */
export type Listener = (event: ResilienceEvent) => unknown

export const BACKLOG = 1024

export const listener = callback<Listener>()

export const withCallData = (event: ResilienceEvent, env: Env): ResilienceEvent => {
  const { data } = frameOf(env).caller
  return data === undefined ? event : { ...event, data }
}

/** With `isPrivate`, the events lack the call's data. */
export const sinkOf = (listen: Listener, isPrivate: boolean = false): Sink => {
  /** Deliveries that wait for the listener, each with the async context of its own call. */
  const backlog: Array<() => boolean> = []
  let busy = false
  const report = reporter("An effect-resilience event listener failed")

  /** Whether the listener is done with the event. */
  const deliver = (event: ResilienceEvent, env: Env): boolean => {
    let result: unknown
    try {
      result = listen(event)
    } catch (error) {
      report(env, error)
    }
    if (!isThenable(result) && !Effect.isEffect(result)) return true
    const kept = detached(env)
    // Without the hub, a listener that uses a policy cannot feed itself.
    const fiber = spawn(kept.context, Effect.provideService(toEffect(result), CurrentHub, undefined))
    // On Workers a queued event would run in another request, or wait behind one that has ended.
    const waits = fiber.pollUnsafe() === undefined && !ON_WORKERS
    fiber.addObserver((exit) => {
      if (Exit.isFailure(exit)) report(kept, exit.cause)
      if (waits) drain()
    })
    return !waits
  }

  const drain = (): void => {
    for (let next = backlog.shift(); next !== undefined; next = backlog.shift()) if (!next()) return
    busy = false
  }

  return {
    receive: (plain, env) => {
      const event = isPrivate ? plain : withCallData(plain, env)
      if (!busy) {
        busy = true
        if (deliver(event, env)) drain()
      } else if (backlog.length < BACKLOG) {
        const kept = retain(env)
        backlog.push(inThisContext(() => deliver(event, kept)))
      } else hubOf(env)?.drop(event, env)
    }
  }
}
