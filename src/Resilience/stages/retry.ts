import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Schedule from "effect/Schedule"
import { RetryError } from "../../Errors.ts"
import { DEFAULT_MAX_RETRY_AFTER, type DurationInput, retryAfterOf } from "../../internal/duration.ts"
import type { AnyFiber } from "../../internal/env.ts"
import { asAttempt, frameOf, pause } from "../../internal/frame.ts"
import * as O from "../../internal/options.ts"
import { failureOf, isRejection, type Judge, judgeFields } from "../../internal/outcome.ts"
import { nowOf, wallOf } from "../../internal/time.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import {
  type AnySchedule,
  type BackoffData,
  type Curve,
  defaultCurve,
  fromCurve,
  retries,
  scheduleOrCurve,
  toSchedule
} from "../../Schedule/curves.ts"
import { type Hub, hubOf } from "../../Telemetry/hub.ts"
import { observe, type Observed } from "../../Telemetry/observe.ts"
import { type AnyEffect, type Call, combinator, type PolicyFor, type PolicyInput } from "../policy.ts"
import { budget, budgetFor, type BudgetInput, type BudgetUser } from "./budget.ts"
import { type StageState, stateByName } from "./stageState.ts"

/** The options of `Resilience.retry`. */
export interface RetryOptions<A = unknown, E = unknown> extends Judge<A, E> {
  /** Labels events, and picks the budget. */
  readonly name?: string | undefined
  /** The tries after the first. Default: 3, unless `backoff` is a Schedule or a list, which then decides. */
  readonly retries?: number | undefined
  /** Its input is the error, or the result that `whenResult` chose. Default: 100 ms, doubling, with full jitter. */
  readonly backoff?: Schedule.Schedule<unknown, E> | BackoffData | undefined
  /** Chooses errors not to retry. */
  readonly unless?: ((error: E) => boolean) | undefined
  /** How long an error or a result asks to wait. Default: its `retryAfterMs` or `retryAfter`. */
  readonly retryAfter?: ((outcome: A | E) => DurationInput | undefined) | undefined
  /** Gives up if asked to wait longer. Default: 1 minute. */
  readonly maxRetryAfter?: DurationInput | undefined
  readonly budget?: BudgetInput | undefined
  /** Fails with a `RetryError` that holds every attempt's error, in place of the last. */
  readonly collectErrors?: boolean | undefined
}

export const retryFields = {
  ...judgeFields,
  retries,
  backoff: scheduleOrCurve,
  unless: O.predicate,
  retryAfter: O.callback<(outcome: unknown) => unknown>(),
  maxRetryAfter: O.wait,
  budget,
  collectErrors: O.boolean
}

type Given = O.Given<typeof retryFields>

const defaultBackoff = fromCurve(defaultCurve)

export const retriesOf = ({ backoff, retries }: Given): number => {
  if (retries !== undefined || backoff === undefined) return retries ?? 3
  return Schedule.isSchedule(backoff)
    ? Infinity
    : ((backoff as Curve).retries ?? (backoff as Curve).delays?.length ?? 3)
}

/** Retrying these only adds to the load that caused them, or can never succeed. */
export const isFinalRejection = (error: unknown): boolean => {
  if (!isRejection(error)) return false
  const { _tag, reason } = error as { readonly _tag: string; readonly reason: string }
  return (
    _tag === "CircuitOpenError" ||
    _tag === "BulkheadFullError" ||
    _tag === "ThrottledError" ||
    reason === "cost-too-high"
  )
}

const MAX_ERRORS = 100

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
  private readonly options: Given
  private readonly budget: BudgetUser | undefined

  /** Set if it reports its attempts itself. In a spec, the stack does that further in. */
  private readonly observed: Observed | undefined

  constructor(name: string, options: Given, state: StageState, observed?: Observed) {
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
    const { collectErrors, unless, when } = this.options
    const { attempts, errors } = progress
    if (collectErrors === true && errors.push(error) > MAX_ERRORS) errors.splice(1, 1)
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
    const chosen =
      (when === undefined ? !isFinalRejection(error) : when(error)) &&
      !unless?.(error) &&
      (call.mayRepeat?.(error) ?? true)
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
    const giveUp = (reason: "exhausted" | "deadline" | "retry-after" | "budget"): AnyEffect => {
      hubOf(fiber)?.emit(fiber, { _tag: "RetryGaveUp", name, key, attempts, reason, error })
      return done
    }
    if (attempts > retriesOf(options)) return giveUp("exhausted")
    const hint = retryAfterOf(outcome, options.retryAfter) ?? 0
    if (hint > (options.maxRetryAfter ?? DEFAULT_MAX_RETRY_AFTER)) return giveUp("retry-after")

    const schedule = (): AnySchedule => (options.backoff === undefined ? defaultBackoff : toSchedule(options.backoff))
    const step = progress.step === undefined ? Schedule.toStep(schedule()) : Effect.succeed(progress.step)
    return Pull.matchEffect(
      Effect.flatMap(step, (next) => (progress.step = next)(wallOf(fiber), outcome)),
      {
        onDone: () => giveUp("exhausted"),
        onFailure: Effect.failCause,
        onSuccess: ([, delay]) => {
          const delayMs = Math.max(Duration.toMillis(delay), hint)
          if (nowOf(fiber) + delayMs >= frameOf(fiber).deadline) return giveUp("deadline")
          if (this.budget?.spend(fiber, key) === false) return giveUp("budget")
          call.discard?.(outcome)
          hubOf(fiber)?.emit(fiber, { _tag: "RetryScheduled", name, key, attempt: attempts, delayMs, error })
          return Effect.flatMap(pause(fiber, delayMs), () => this.attempt(self, call, fiber, progress, hubOf(fiber)))
        }
      }
    )
  }
}

/** A `RetryError` whose attempts failed with `E`. */
export type RetryErrorOf<E> = Omit<RetryError, "errors"> & { readonly errors: ReadonlyArray<E> } & RetryError

type Collecting<A, E> = RetryOptions<A, E> & { readonly collectErrors: true }
type Plain<A, E> = RetryOptions<A, E> & { readonly collectErrors?: false | undefined }

const options = O.struct({ name: O.text, ...retryFields })

/**
 * Tries again after a typed error, or after a result that `whenResult` chooses. When it gives up, the caller gets the
 * last error or result. Without `when`, it stops at an open circuit, a full bulkhead and a throttle.
 *
 * @example
 * fetchUser(id).pipe(Resilience.retry({ retries: 5, when: (error) => error._tag === "Unavailable" }))
 */
export const retry: {
  <OnA = unknown, OnE = unknown>(options?: Plain<OnA, OnE>): PolicyFor<never, never, OnA, OnE>
  <OnA = unknown, OnE = unknown>(
    options: Collecting<OnA, OnE>
  ): <A extends OnA, E extends OnE, R>(self: PolicyInput<A, E, R, OnA, OnE>) => Effect.Effect<A, RetryErrorOf<E>, R>
  <A, E, R>(self: Effect.Effect<A, E, R>, options?: Plain<NoInfer<A>, NoInfer<E>>): Effect.Effect<A, E, R>
  <A, E, R>(
    self: Effect.Effect<A, E, R>,
    options: Collecting<NoInfer<A>, NoInfer<E>>
  ): Effect.Effect<A, RetryErrorOf<E>, R>
} = combinator((input: unknown) => {
  const given = options.read(input ?? {}, "retry")
  const name = given.name ?? DEFAULT_NAME
  const observed = { name, whenResult: given.whenResult }
  const retrier = new Retrier(name, given, stateByName(name), observed)
  return (self, call) =>
    Effect.withFiber((fiber) => {
      const hub = hubOf(fiber)
      if (hub === undefined) return retrier.run(self, call, fiber)
      return observe((current) => retrier.run(self, call, current, hub), fiber, hub, observed, call.key)
    })
})
