import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { callInside } from "../../internal/call/ambient.ts"
import { follow } from "../../internal/call/followSignal.ts"
import { type Frame, frameOf, signalOf, stoppedBy } from "../../internal/call/frame.ts"
import { OnResult } from "../../internal/call/ledger.ts"
import { signalOfTry } from "../../internal/call/signal.ts"
import { callback } from "../../internal/call/stoppable.ts"
import { asPromise, isThenable } from "../../internal/call/thenable.ts"
import { type Env, envOf } from "../../internal/platform/env.ts"
import { nowOf } from "../../internal/time/time.ts"
import { FencingToken } from "../../Layer/Lock/engine.ts"
import { reportCostIn } from "../../Layer/RateLimiter/charge.ts"
import type { CallCost } from "../../Layer/RateLimiter/options.ts"
import { CallFrame } from "./callFrame.ts"

/** What a function is told about the try that it is making. Its properties are getters, so spreading it loses them. */
export interface AttemptContext {
  /**
   * Aborted when the try is given up: by a timeout, the caller's signal, a winning hedge, a lost lease or `dispose`.
   * It follows the caller's signal after the result is out, too. Pass the signal to a nested client call, and that call gets this try's deadline.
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
  /** Which of the call's `keys` this try goes to. */
  readonly key?: string | undefined
  /** Replaces the call's estimate in the rate limiter with its true cost. It may be called after the result is out. */
  readonly reportCost: (cost: CallCost) => void
}

export class Attempt implements TryContext {
  readonly #context: Env["context"]
  readonly #frame: Frame
  /** Fixed at the start, so that it still runs down for a function that outlives its timeout. */
  readonly #deadline: number
  // An AbortController costs as much as all the policies together, so it is made only if somebody asks.
  #controller: AbortController | undefined = undefined

  constructor(env: Env) {
    this.#context = env.context
    this.#frame = frameOf(env)
    this.#deadline = this.#frame.deadline
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController()
      signalOfTry(this.#controller.signal, this.#context)
      follow(this.#controller, this.#frame.caller.signal)
    }
    return this.#controller.signal
  }

  get attempt(): number {
    return this.#frame.try.number
  }

  get key(): string | undefined {
    return this.#frame.try.picked?.key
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

/** Whether the try's own client has a cooperative timeout around the try. */
const isCooperative = (frame: Frame | undefined): boolean =>
  frame !== undefined &&
  !(frame instanceof CallFrame) &&
  (frame.timeout?.cooperative === true || isCooperative(frame.parent))

/** Aborts the try's signal. A cooperative timeout then waits for `pending`, unless a hard stop comes from further out. */
const giveUp = (attempt: Attempt, frame: Frame, pending: Promise<unknown>): Effect.Effect<void> =>
  Effect.callback((resume) => {
    const stopper = stoppedBy(frame)
    const done = (): void => {
      watcher?.cancel()
      resume(Effect.void)
    }
    // This comes before the abort, since a listener of the try's signal may stop the call from further out.
    const watcher =
      stopper?.stopped?.cooperative === true && isCooperative(frame) && !stopper.isStoppedHard
        ? stopper.watchForHardStop(done)
        : undefined
    Attempt.abort(attempt, stopper?.stopped?.reason)
    if (watcher === undefined) done()
    else pending.then(done, done)
  })

/** Whether a function has failed because it was using `signal`. Libraries throw the reason, wrap it, or make their own error. */
const isAbortOf = (signal: AbortSignal | undefined, error: unknown): boolean => {
  if (signal?.aborted !== true) return false
  const { cause, constructor, name } = Object(error) as Error
  return [error, cause].includes(signal.reason) || /Abort|Cancel/.test(`${String(name)} ${constructor?.name}`)
}

/** A function as an Effect. Whatever the function throws or rejects with is a typed failure. */
export const attemptOf = <A>(fn: (context: TryContext) => A): Effect.Effect<Awaited<A>, unknown> =>
  callback((resume, env) => {
    const attempt = new Attempt(env)
    const onResult = env.getRef(OnResult)
    const succeed = (result: unknown): void => {
      onResult?.(result)
      resume(Exit.succeed(result as Awaited<A>))
    }
    const fail = (error: unknown): void => resume(isAbortOf(signalOf(env), error) ? Exit.interrupt() : Exit.fail(error))
    try {
      const result = callInside(env, fn, attempt)
      if (!isThenable(result)) return succeed(result)
      const pending = callInside(env, asPromise, result)
      pending.then(succeed, fail)
      return giveUp(attempt, frameOf(env), pending)
    } catch (error) {
      return fail(error)
    }
  })
