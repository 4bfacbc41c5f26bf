import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { callInside } from "../../internal/call/ambient.ts"
import { follow } from "../../internal/call/followSignal.ts"
import { type Frame, frameOf, stoppedBy, withFrame } from "../../internal/call/frame.ts"
import { signalOfTry } from "../../internal/call/signal.ts"
import { performing, type Running, Task } from "../../internal/call/task.ts"
import { asPromise, isThenable } from "../../internal/call/thenable.ts"
import { type AnyExit, type AnyFiber, type Ending, type Env, envOf } from "../../internal/platform/env.ts"
import { nowOf } from "../../internal/time/time.ts"
import { FencingToken } from "../../Layer/Lock/engine.ts"
import { reportCostIn } from "../../Layer/RateLimiter/charge.ts"
import type { CallCost } from "../../Layer/RateLimiter/options.ts"
import { CallFrame } from "./callFrame.ts"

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
  readonly #outer: Env["context"]
  readonly #frame: Frame
  /** Fixed at the start, so that it still runs down for a function that outlives its timeout. */
  readonly #deadline: number
  // An AbortController costs as much as all the policies together, so it is made only if somebody asks.
  #controller: AbortController | undefined = undefined

  constructor(env: Env, frame: Frame = frameOf(env)) {
    this.#outer = env.context
    this.#frame = frame
    this.#deadline = frame.deadline
  }

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController()
      signalOfTry(this.#controller.signal, withFrame(this.#outer, this.#frame))
      follow(this.#controller, this.#frame.signal)
    }
    return this.#controller.signal
  }

  get attempt(): number {
    return this.#frame.attempt
  }

  get timeLeftMs(): number {
    return Math.max(0, this.#deadline - nowOf(envOf(this.#outer)))
  }

  get fencingToken(): number | undefined {
    return envOf(this.#outer).getRef(FencingToken)
  }

  get reportCost(): (cost: CallCost) => void {
    return (cost) => reportCostIn(envOf(this.#outer), cost)
  }

  static abort(attempt: Attempt, reason: unknown): void {
    ;(attempt.#controller ??= new AbortController()).abort(reason)
  }
}

/** Whether the try's own client has a cooperative timeout around it. */
const isCooperative = (frame: Frame | undefined): boolean =>
  frame !== undefined && !(frame instanceof CallFrame) && (frame.cooperative || isCooperative(frame.parent))

/** A try whose promise has not settled. */
class PendingTry<A> implements Running {
  private readonly attempt: Attempt
  private readonly frame: Frame
  /** Undefined once the try has ended. */
  private ending: Ending<A, unknown> | undefined
  private isInterrupted = false

  constructor(attempt: Attempt, frame: Frame, ending: Ending<A, unknown>) {
    this.attempt = attempt
    this.frame = frame
    this.ending = ending
  }

  get stopsAtOnce(): boolean {
    return !isCooperative(this.frame)
  }

  interrupt(): Effect.Effect<void> {
    this.interruptUnsafe()
    return Effect.callback((resume) => {
      if (this.ending === undefined) resume(Effect.void)
      else this.afterEnd(() => resume(Effect.void))
    })
  }

  settle(exit: Exit.Exit<A, unknown>): void {
    const { ending } = this
    this.ending = undefined
    ending?.end(this.isInterrupted ? Exit.interrupt() : exit)
  }

  /** A cooperative timeout waits for the function, unless something further out that is not cooperative stops it too. */
  interruptUnsafe(): void {
    if (this.isInterrupted || this.ending === undefined) return
    this.isInterrupted = true
    const stopper = stoppedBy(this.frame)
    const waits = stopper?.cooperative === true && isCooperative(this.frame)
    const giveUp = (): void => this.settle(Exit.interrupt())
    // This comes first, since a listener of the try's signal may stop the call from further out.
    for (let frame = waits ? stopper : undefined; frame !== undefined; frame = frame.parent) {
      const callbacks = (frame.onStop ??= new Set()).add(giveUp)
      this.afterEnd(() => callbacks.delete(giveUp))
    }
    Attempt.abort(this.attempt, stopper?.stopped?.reason)
    if (!waits) giveUp()
  }

  private afterEnd(callback: () => void): void {
    const ending = this.ending!
    this.ending = {
      end: (exit) => {
        ending.end(exit)
        callback()
      }
    }
  }
}

const outcomeOf = (env: Env, fn: (context: TryContext) => unknown, attempt: Attempt): AnyExit | Promise<unknown> => {
  try {
    const result = callInside(env, fn, attempt)
    return isThenable(result) ? callInside(env, asPromise, result) : Exit.succeed(result)
  } catch (error) {
    return Exit.fail(error)
  }
}

class FunctionCall<A> extends Task<A, unknown> {
  private readonly fn: (context: TryContext) => unknown

  constructor(fn: (context: TryContext) => unknown) {
    super()
    this.fn = fn
  }

  start(fiber: AnyFiber, frame: Frame, ending: Ending<A, unknown>): Running | undefined {
    const attempt = new Attempt(fiber, frame)
    const outcome = outcomeOf(fiber, this.fn, attempt)
    if (!(outcome instanceof Promise)) {
      ending.end(outcome as Exit.Exit<A, unknown>)
      return undefined
    }
    const pending = new PendingTry(attempt, frame, ending)
    outcome.then(
      (value) => pending.settle(Exit.succeed(value as A)),
      (error: unknown) => pending.settle(Exit.fail(error))
    )
    return pending
  }
}

/** A function as an Effect. Whatever it throws or rejects with is a typed failure. */
export const attemptOf = <A>(fn: (context: TryContext) => A): Effect.Effect<Awaited<A>, unknown> =>
  performing(new FunctionCall<Awaited<A>>(fn))
