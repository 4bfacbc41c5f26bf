import type * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { asTry, type Frame, outerFrame } from "../../../internal/call/frame.ts"
import { chooses, failureOf, isTimeout } from "../../../internal/call/outcome.ts"
import { ownWait, pause } from "../../../internal/call/waits.ts"
import { retryAfterOf } from "../../../internal/options/duration.ts"
import type { AnyEffect, AnyFiber } from "../../../internal/platform/env.ts"
import { RetryError } from "../../../internal/text/retryError.ts"
import { nowOf, wallOf } from "../../../internal/time/time.ts"
import { type AnySchedule, defaultCurve, fromCurve, toSchedule } from "../../../Schedule/curves.ts"
import { type Hub, hubOf } from "../../../Telemetry/hub.ts"
import { observe, type Observed } from "../../../Telemetry/observe.ts"
import { ThrowsAreFailures, withCallContext } from "../../callContext.ts"
import type { Call } from "../../policy.ts"
import { budgetFor, type BudgetUser } from "../budget/index.ts"
import type { StageState } from "../stageState.ts"
import type { RetrySettings } from "./options.ts"
import { collect, delayBefore, type GiveUpReason, isRetried, reasonToGiveUp } from "./rules.ts"

const defaultBackoff = fromCurve(defaultCurve)

type BackoffStep = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown>

/** One call's way through its tries. */
class Progress {
  attempts = 1
  step: BackoffStep | undefined = undefined
  errors: Array<unknown> | undefined = undefined
  /** The latest error other than a timeout, which a later timeout names as its cause. */
  lastError: unknown = undefined
  readonly self: AnyEffect
  readonly call: Call
  readonly fiber: AnyFiber
  readonly frame: Frame

  constructor(self: AnyEffect, call: Call, fiber: AnyFiber) {
    this.self = self
    this.call = call
    this.fiber = fiber
    this.frame = outerFrame(fiber)
  }
}

export class Retrier {
  private readonly name: string
  private readonly options: RetrySettings
  private readonly budget: BudgetUser | undefined

  /** Set if it reports its attempts itself. In a spec, the stack does that further in. */
  private readonly observed: Observed | undefined

  constructor(name: string, options: RetrySettings, state: StageState, observed?: Observed) {
    this.observed = observed
    this.name = name
    this.options = options
    this.budget = budgetFor(options.budget, name, "retry", state)
  }

  run(self: AnyEffect, call: Call, fiber: AnyFiber, hub?: Hub): AnyEffect {
    this.budget?.earn(fiber, call.key)
    return this.attempt(new Progress(self, call, fiber), hub)
  }

  private attempt(progress: Progress, hub: Hub | undefined): AnyEffect {
    const { attempts, call, fiber } = progress
    const plain = asTry(progress.self, progress.frame, attempts, progress.lastError)
    const numbered =
      hub === undefined || this.observed === undefined
        ? plain
        : observe(plain, fiber, hub, this.observed, call.key, attempts)
    return this.options.whenResult === undefined
      ? Effect.catchCause(numbered, (cause) => this.failed(progress, cause))
      : this.judged(numbered, progress)
  }

  private judged(attempt: AnyEffect, progress: Progress): AnyEffect {
    return Effect.matchCauseEffect(attempt, {
      onFailure: (cause) => this.failed(progress, cause),
      onSuccess: (result) => {
        const done = Effect.succeed(result)
        return (progress.call.mayRepeat?.(result) ?? true) && chooses(this.options.whenResult, result)
          ? this.again(progress, result, undefined, done)
          : done
      }
    })
  }

  private failed(progress: Progress, cause: Cause.Cause<unknown>): AnyEffect {
    const failure = failureOf(cause)
    const { stream } = progress.frame
    if (failure === undefined || (stream?.hasItems === true && !stream.resumes)) return Effect.failCause(cause)
    const { error } = failure
    const { attempts, call } = progress
    let done: AnyEffect = Effect.failCause(cause)
    if (this.options.collectErrors === true) {
      const errors = (progress.errors ??= [])
      collect(errors, error)
      const message = `The call failed after ${attempts} attempt${attempts === 1 ? "" : "s"}`
      done = Effect.failSync(() => new RetryError({ attempts, errors, cause: error, message }))
    }
    const chosen = isRetried(error, this.options) && (call.mayRepeat?.(error) ?? true)
    return chosen ? this.again(progress, error, error, done) : done
  }

  private before(wait: AnyEffect, { call, fiber }: Progress, error: unknown, attempt: number): AnyEffect {
    const { beforeRetry } = this.options
    if (beforeRetry === undefined) return wait
    const hook = Effect.suspend(() => ownWait(fiber, withCallContext(fiber, call, { error, attempt }, beforeRetry)))
    return Effect.andThen(wait, fiber.getRef(ThrowsAreFailures) ? Effect.catchDefect(hook, Effect.fail) : hook)
  }

  /** Waits and tries again, or gives up with `done`. `error` is undefined if the outcome is a result. */
  private again(progress: Progress, outcome: unknown, error: unknown, done: AnyEffect): AnyEffect {
    const { name, options } = this
    const { attempts, call, fiber, frame } = progress
    const { key } = call
    const giveUp = (reason: GiveUpReason): AnyEffect => {
      hubOf(fiber)?.emit(fiber, { _tag: "RetryGaveUp", name, key, attempts, reason, error })
      return done
    }
    const hint = retryAfterOf(outcome, options.retryAfter) ?? 0
    const reason = reasonToGiveUp(attempts, hint, options)
    if (reason !== undefined) return giveUp(reason)

    const retry = (delayMs: number): AnyEffect => {
      call.discard?.(outcome)
      frame.noteRepeated(error)
      // A chain of timeouts, each the cause of the next, would grow with every retry.
      if (error !== undefined && !isTimeout(error)) progress.lastError = error
      hubOf(fiber)?.emit(fiber, { _tag: "RetryScheduled", name, key, attempt: attempts, delayMs, error })
      progress.attempts++
      const rest = Effect.flatMap(this.before(pause(fiber, delayMs), progress, outcome, attempts), () =>
        this.attempt(progress, hubOf(fiber))
      )
      // The first retry's Effect holds all the later ones.
      return attempts > 1
        ? rest
        : Effect.ensuring(
            rest,
            Effect.sync(() => frame.noteRepeated(undefined))
          )
    }
    const schedule = (): AnySchedule => (options.backoff === undefined ? defaultBackoff : toSchedule(options.backoff))
    const step = progress.step === undefined ? Schedule.toStep(schedule()) : Effect.succeed(progress.step)
    return Pull.matchEffect(
      Effect.flatMap(step, (next) => (progress.step = next)(wallOf(fiber), outcome)),
      {
        onDone: () => giveUp("exhausted"),
        onFailure: Effect.failCause,
        onSuccess: ([, delay]) => {
          const delayMs = delayBefore(Duration.toMillis(delay), hint, frame.deadline - nowOf(fiber))
          if (delayMs === undefined) return giveUp("deadline")
          return this.budget?.spend(fiber, key) === false ? giveUp("budget") : retry(delayMs)
        }
      }
    )
  }
}
