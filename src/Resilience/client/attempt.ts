import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { callInside } from "../../internal/ambient.ts"
import { type Env, envOf } from "../../internal/env.ts"
import { follow } from "../../internal/followSignal.ts"
import { type Frame, frameOf, stoppedBy } from "../../internal/frame.ts"
import { signalOfTry } from "../../internal/signal.ts"
import { asPromise, isThenable } from "../../internal/thenable.ts"
import { nowOf } from "../../internal/time.ts"
import { FencingToken } from "../../Layer/Lock/engine.ts"
import { reportCostIn } from "../../Layer/RateLimiter/claim.ts"
import type { CallCost } from "../../Layer/RateLimiter/options.ts"

/** What a function is told about the try that it is making. Its properties are getters, so spreading it loses them. */
export interface AttemptContext {
  /**
   * Aborted when the try is given up: by a timeout, the caller's signal, a winning hedge, a lost lease or `dispose`.
   * It follows the caller's signal after the result is out, too. A client call that is given it is inside this try.
   */
  readonly signal: AbortSignal
  /** Counts retries and hedges together, from 1. */
  readonly attempt: number
  /** The time until the earliest timeout; Infinity if there is none. */
  readonly timeLeftMs: number
  /** Set inside a `lock` stage. */
  readonly fencingToken: number | undefined
}

/** What a function that the client calls is given. */
export interface TryContext extends AttemptContext {
  /** Replaces the call's estimate in the rate limiter with its true cost. It may be called after the result is out. */
  readonly reportCost: (cost: CallCost) => void
}

export class Attempt implements TryContext {
  readonly #context: Env["context"]
  /** Fixed at the start, so that it still runs down for a function that outlives its timeout. */
  readonly #deadline: number
  // An AbortController costs as much as all the policies together, so it is made only if somebody asks.
  #controller: AbortController | undefined = undefined

  constructor(env: Env) {
    this.#context = env.context
    this.#deadline = frameOf(env).deadline
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController()
      signalOfTry(this.#controller.signal, this.#context)
      follow(this.#controller, frameOf(envOf(this.#context)).signal)
    }
    return this.#controller.signal
  }

  get attempt(): number {
    return frameOf(envOf(this.#context)).attempt
  }

  get timeLeftMs(): number {
    return Math.max(0, this.#deadline - nowOf(envOf(this.#context)))
  }

  get fencingToken(): number | undefined {
    return envOf(this.#context).getRef(FencingToken)
  }

  get reportCost(): (cost: CallCost) => void {
    return (cost) => reportCostIn(envOf(this.#context), cost)
  }

  static abort(attempt: Attempt, reason: unknown): void {
    ;(attempt.#controller ??= new AbortController()).abort(reason)
  }
}

/** Waits for the function, unless something further out that is not cooperative stops the call too. */
const settling = (pending: Promise<unknown>, stopper: Frame): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const outer: Array<Frame> = []
    for (let frame = stopper.parent; frame !== undefined; frame = frame.parent)
      if (!frame.cooperative) outer.push(frame)
    const done = (): void => {
      for (const frame of outer) frame.onStop?.delete(done)
      resume(Effect.void)
    }
    for (const frame of outer) (frame.onStop ??= new Set()).add(done)
    pending.then(done, done)
  })

/** A function as an Effect. Whatever it throws or rejects with is a typed failure. */
export const attemptOf = <A>(fn: (context: TryContext) => A): Effect.Effect<Awaited<A>, unknown> =>
  Effect.callback<Awaited<A>, unknown>((resume) => {
    const fiber = Fiber.getCurrent()!
    const attempt = new Attempt(fiber)
    let pending: Promise<unknown>
    try {
      const result = callInside(fiber, fn, attempt)
      if (!isThenable(result)) return resume(Exit.succeed(result as Awaited<A>))
      pending = callInside(fiber, asPromise, result)
    } catch (error) {
      return resume(Exit.fail(error))
    }
    pending.then(
      (value) => resume(Exit.succeed(value as Awaited<A>)),
      (error: unknown) => resume(Exit.fail(error))
    )
    return Effect.suspend(() => {
      const stopper = stoppedBy(frameOf(fiber))
      Attempt.abort(attempt, stopper?.stopped?.reason)
      return stopper?.cooperative === true ? settling(pending, stopper) : Effect.void
    })
  })
