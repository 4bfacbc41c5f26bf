import type * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { ExhaustionFrame, noteEnding, noteGivenUp } from "../../../internal/call/endings.ts"
import { asTry, firstTry, type Frame, inFrame, outerFrame, type Try } from "../../../internal/call/frame.ts"
import { failureOf, isRejection, STREAM_ENDED } from "../../../internal/call/outcome.ts"
import { answerOf, checked } from "../../../internal/call/predicates.ts"
import { ownWait, pause } from "../../../internal/call/waits.ts"
import type { AnyEffect, AnyFiber } from "../../../internal/platform/env.ts"
import { makeError } from "../../../internal/text/errorClasses.ts"
import type { RetryError } from "../../../internal/text/retryError.ts"
import { randomOf } from "../../../internal/time/random.ts"
import { nowOf } from "../../../internal/time/time.ts"
import { type Hub, hubOf } from "../../../Telemetry/hub.ts"
import { observe, type Observed } from "../../../Telemetry/observe.ts"
import { ThrowsAreFailures, withCallContext } from "../../callContext.ts"
import { type Call, waitAskedBy } from "../../policy.ts"
import { budgetFor, type BudgetUser } from "../budget/index.ts"
import type { BuildContext } from "../stage.ts"
import type { StageState } from "../stageState.ts"
import { BackoffRun } from "./backoff.ts"
import type { RetrySettings } from "./options.ts"
import {
  collect,
  delayBefore,
  type GiveUpReason,
  isFinalRejection,
  isGoodRun,
  reasonToGiveUp,
  retriesOf,
  tryAfter
} from "./rules.ts"

/** One call's way through its tries. */
class Progress {
  try: Try = firstTry
  backoff: BackoffRun | undefined = undefined
  errors: Array<unknown> | undefined = undefined
  hasRetried = false
  /** With `skipExhausted`, the frame of the latest try. */
  inside: ExhaustionFrame | undefined = undefined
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

interface Surroundings {
  /** Set if the retry reports its attempts itself. In a spec, the stack does that further in. */
  readonly observed?: Observed
  readonly refusedFor?: BuildContext["refusedFor"]
}

export class Retrier {
  private readonly name: string
  private readonly options: RetrySettings
  private readonly budget: BudgetUser | undefined
  private readonly around: Surroundings

  constructor(name: string, options: RetrySettings, state: StageState, around: Surroundings) {
    this.name = name
    this.options = options
    this.budget = budgetFor(options.budget, name, "retry", state)
    this.around = around
  }

  run(self: AnyEffect, call: Call, fiber: AnyFiber, hub?: Hub): AnyEffect {
    this.budget?.earn(fiber, call.key)
    return this.attempt(new Progress(self, call, fiber), hub)
  }

  private attempt(progress: Progress, hub: Hub | undefined): AnyEffect {
    const { call, fiber } = progress
    const { observed } = this.around
    const { skipExhausted, whenResult } = this.options
    const self =
      skipExhausted === true
        ? Effect.withFiber((env) => inFrame(progress.self, (progress.inside = new ExhaustionFrame(outerFrame(env)))))
        : progress.self
    const plain = asTry(self, progress.frame, progress.try)
    const numbered = hub && observed ? observe(plain, fiber, hub, observed, call, progress.try.number) : plain
    const onFailure = (cause: Cause.Cause<unknown>): AnyEffect => this.failed(progress, cause)
    if (whenResult === undefined) return Effect.catchCause(numbered, onFailure)
    const onSuccess = (result: unknown): AnyEffect => {
      const done = Effect.succeed(result)
      if (result === STREAM_ENDED || call.mayRepeat?.(result) === false) return done
      return Effect.flatMap(answerOf(whenResult, result, call.ledger).awaited(fiber), (isChosen) =>
        isChosen ? this.again(progress, result, undefined, done) : done
      )
    }
    return Effect.matchCauseEffect(numbered, { onFailure, onSuccess })
  }

  private failed(progress: Progress, cause: Cause.Cause<unknown>): AnyEffect {
    const failure = failureOf(cause)
    const { call, fiber, frame } = progress
    const { stream } = frame
    if (failure === undefined || (stream?.hasItems === true && !stream.resumes)) return Effect.failCause(cause)
    const { error } = failure
    if (stream !== undefined && isGoodRun(stream.takeRunMs(), error)) {
      Object.assign(progress, { try: firstTry, backoff: undefined, errors: undefined })
      this.budget?.earn(fiber, call.key)
    }
    const { collectErrors, unless, when } = this.options
    let done: AnyEffect = Effect.failCause(cause)
    if (collectErrors === true) {
      const [attempts, errors] = [progress.try.number, (progress.errors ??= [])]
      collect(errors, error)
      const message = `The call failed after ${attempts} attempt${attempts === 1 ? "" : "s"}`
      done = Effect.failSync(() => makeError<RetryError>("RetryError", { attempts, errors, cause: error, message }))
    }
    const decide = (isChosen: boolean): AnyEffect =>
      isChosen && !checked(unless, "retry.unless", call.ledger)?.(error) && call.mayRepeat?.(error) !== false
        ? this.again(progress, error, error, done)
        : done
    // Our own refusal of one key says nothing of the others.
    if (call.route?.failsOver(error, fiber) === true) return decide(true)
    if (when === undefined) return decide(!isFinalRejection(error))
    // A timeout that fires while the answer is awaited has this error as its cause.
    frame.noteRepeated(error)
    const answer = answerOf(when, error, call.ledger).awaited(fiber)
    return Effect.flatMap(
      Effect.onExitPrimitive(answer, () => (frame.noteRepeated(undefined), undefined)),
      decide
    )
  }

  /** Tries again, or gives up with `done`. `error` is undefined if the outcome is a result. */
  private again(progress: Progress, outcome: unknown, error: unknown, done: AnyEffect): AnyEffect {
    const { name, options } = this
    const { call, fiber, frame } = progress
    const [{ key }, attempts] = [call, progress.try.number]
    const giveUp = (reason: GiveUpReason): AnyEffect => {
      hubOf(fiber)?.emit(fiber, { _tag: "RetryGaveUp", name, key, attempts, reason, error })
      if (retriesOf(options) === 0) return done
      noteEnding(frame, "exhausted", outcome)
      if (fiber.getRef(ThrowsAreFailures)) noteGivenUp(outcome, this)
      return done
    }
    const next = call.route?.next(fiber)
    if (next?.isUntried !== true && progress.inside?.isExhausted(outcome, this) === true) return giveUp("exhausted")
    const hint = next?.wait ?? waitAskedBy(outcome, call, options.retryAfter)
    const reason = reasonToGiveUp(attempts, hint, options)
    if (reason !== undefined) return giveUp(reason)
    const backoff = (progress.backoff ??= new BackoffRun(options.backoff))
    return Effect.flatMap(backoff.next(fiber, outcome), (backoffMs) => {
      if (backoffMs === undefined) return giveUp("exhausted")
      const draw = hint > 0 && backoff.hasJitter ? randomOf(fiber) : 0
      const delayMs = delayBefore(backoffMs, hint, frame.deadline - nowOf(fiber), draw)
      if (delayMs === undefined) return giveUp("deadline")
      // A try that would be refused after the wait is refused now.
      const isDoomed = !isRejection(error) && (this.around.refusedFor?.(call, fiber) ?? 0) > delayMs
      if (!isDoomed && this.budget?.spend(fiber, key) === false) return giveUp("budget")
      return this.retry(progress, outcome, error, isDoomed ? undefined : delayMs)
    })
  }

  /** Without a delay, the next try starts at once, and `beforeRetry` is not run for it. */
  private retry(progress: Progress, outcome: unknown, error: unknown, delayMs: number | undefined): AnyEffect {
    const { call, fiber, frame, hasRetried } = progress
    const [{ name }, { key, ledger }, attempt] = [this, call, progress.try.number]
    const beforeRetry = delayMs === undefined ? undefined : this.options.beforeRetry
    call.discard?.(outcome)
    noteEnding(frame, "resumed", outcome)
    frame.noteRepeated(error)
    progress.try = tryAfter(progress.try, outcome, error)
    progress.hasRetried = true
    hubOf(fiber)?.emit(fiber, { _tag: "RetryScheduled", name, key, attempt, delayMs: delayMs ?? 0, error })
    let wait: AnyEffect = delayMs === undefined ? Effect.void : pause(fiber, delayMs)
    // `beforeRetry` is given the result, which is therefore discarded only after it.
    if (beforeRetry === undefined) ledger?.clear()
    else {
      const context = { error: outcome, attempt }
      const hook = Effect.suspend(() => ownWait(fiber, withCallContext(fiber, call, context, beforeRetry)))
      wait = Effect.andThen(wait, fiber.getRef(ThrowsAreFailures) ? Effect.catchDefect(hook, Effect.fail) : hook)
    }
    const rest = Effect.flatMap(wait, () => {
      ledger?.clear()
      return this.attempt(progress, hubOf(fiber))
    })
    // The first retry's Effect holds all the later ones.
    return hasRetried ? rest : Effect.onExitPrimitive(rest, () => (frame.noteRepeated(undefined), undefined))
  }
}
