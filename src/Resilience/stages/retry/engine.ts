import type * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { RetryError } from "../../../Errors.ts"
import { retryAfterOf } from "../../../internal/duration.ts"
import type { AnyFiber } from "../../../internal/env.ts"
import { asAttempt, frameOf, pause } from "../../../internal/frame.ts"
import { failureOf } from "../../../internal/outcome.ts"
import { nowOf, wallOf } from "../../../internal/time.ts"
import { type AnySchedule, defaultCurve, fromCurve, toSchedule } from "../../../Schedule/curves.ts"
import { type Hub, hubOf } from "../../../Telemetry/hub.ts"
import { observe, type Observed } from "../../../Telemetry/observe.ts"
import type { AnyEffect, Call } from "../../policy.ts"
import { budgetFor, type BudgetUser } from "../budget/index.ts"
import type { StageState } from "../stageState.ts"
import type { RetrySettings } from "./options.ts"
import { collect, delayBefore, type GiveUpReason, isRetried, reasonToGiveUp } from "./rules.ts"

const defaultBackoff = fromCurve(defaultCurve)

type Step = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown>

/** What a call needs only once its first try has failed. */
interface Progress {
  attempts: number
  step: Step | undefined
  readonly errors: Array<unknown>
}

const afterFirstTry = (): Progress => ({ attempts: 1, step: undefined, errors: [] })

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
    return this.attempt(self, call, fiber, undefined, hub)
  }

  private attempt(
    self: AnyEffect,
    call: Call,
    fiber: AnyFiber,
    progress: Progress | undefined,
    hub: Hub | undefined
  ): AnyEffect {
    const { whenResult } = this.options
    const number = progress === undefined ? 1 : ++progress.attempts
    const plain = asAttempt(self, fiber, number)
    const numbered =
      hub === undefined || this.observed === undefined
        ? plain
        : observe(() => plain, fiber, hub, this.observed, call.key, number)
    const onFailure = (cause: Cause.Cause<unknown>): AnyEffect =>
      this.failed(self, call, fiber, progress ?? afterFirstTry(), cause)
    if (whenResult === undefined) return Effect.catchCause(numbered, onFailure)
    return Effect.matchCauseEffect(numbered, {
      onFailure,
      onSuccess: (result) => {
        const done = Effect.succeed(result)
        if (call.mayRepeat !== undefined || !whenResult(result)) return done
        return this.again(self, call, fiber, progress ?? afterFirstTry(), result, false, done)
      }
    })
  }

  private failed(
    self: AnyEffect,
    call: Call,
    fiber: AnyFiber,
    progress: Progress,
    cause: Cause.Cause<unknown>
  ): AnyEffect {
    const failure = failureOf(cause)
    if (failure === undefined) return Effect.failCause(cause)
    const { error } = failure
    const { collectErrors } = this.options
    const { attempts, errors } = progress
    if (collectErrors === true) collect(errors, error)
    const done =
      collectErrors === true
        ? Effect.failSync(
            () =>
              new RetryError({
                attempts,
                errors,
                cause: error,
                message: `The call failed after ${attempts} attempt${attempts === 1 ? "" : "s"}`
              })
          )
        : Effect.failCause(cause)
    const chosen = isRetried(error, this.options) && (call.mayRepeat?.(error) ?? true)
    return chosen ? this.again(self, call, fiber, progress, error, true, done) : done
  }

  private again(
    self: AnyEffect,
    call: Call,
    fiber: AnyFiber,
    progress: Progress,
    outcome: unknown,
    isError: boolean,
    done: AnyEffect
  ): AnyEffect {
    const { name, options } = this
    const { attempts } = progress
    const { key } = call
    const error = isError ? outcome : undefined
    const giveUp = (reason: GiveUpReason): AnyEffect => {
      hubOf(fiber)?.emit(fiber, { _tag: "RetryGaveUp", name, key, attempts, reason, error })
      return done
    }
    const hint = retryAfterOf(outcome, options.retryAfter) ?? 0
    const reason = reasonToGiveUp(attempts, hint, options)
    if (reason !== undefined) return giveUp(reason)

    const schedule = (): AnySchedule => (options.backoff === undefined ? defaultBackoff : toSchedule(options.backoff))
    const step = progress.step === undefined ? Schedule.toStep(schedule()) : Effect.succeed(progress.step)
    return Pull.matchEffect(
      Effect.flatMap(step, (next) => (progress.step = next)(wallOf(fiber), outcome)),
      {
        onDone: () => giveUp("exhausted"),
        onFailure: Effect.failCause,
        onSuccess: ([, delay]) => {
          const delayMs = delayBefore(Duration.toMillis(delay), hint, frameOf(fiber).deadline - nowOf(fiber))
          if (delayMs === undefined) return giveUp("deadline")
          if (this.budget?.spend(fiber, key) === false) return giveUp("budget")
          call.discard?.(outcome)
          hubOf(fiber)?.emit(fiber, { _tag: "RetryScheduled", name, key, attempt: attempts, delayMs, error })
          return Effect.flatMap(pause(fiber, delayMs), () => this.attempt(self, call, fiber, progress, hubOf(fiber)))
        }
      }
    )
  }
}
