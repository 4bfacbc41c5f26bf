import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { type DurationInput, retryAfterOf } from "../../internal/duration.ts"
import type { AnyFiber } from "../../internal/env.ts"
import { guarded, spawn } from "../../internal/fibers.ts"
import { Frame, frameOf, withFrame } from "../../internal/frame.ts"
import * as O from "../../internal/options.ts"
import { failureOf, isRejection, type Judge, judgeFields } from "../../internal/outcome.ts"
import { Quantiles } from "../../internal/quantiles.ts"
import { nowOf } from "../../internal/time.ts"
import { setTimer, type Timer } from "../../internal/timers.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { type AnyEffect, type Call, combinator, type PolicyFor } from "../policy.ts"
import { budget, budgetFor, type BudgetInput, type BudgetUser } from "./budget.ts"
import { type StageState, stateByName } from "./stageState.ts"

/** The options of `Resilience.hedge`. `when` and `whenResult` choose the outcomes that are not an answer. */
export interface HedgeOptions<A = unknown, E = unknown> extends Judge<A, E> {
  /** Labels events, and picks the budget and the latencies. */
  readonly name?: string | undefined
  /** How long to wait before each further try: a duration, or a quantile of recent latency such as `"p95"`. */
  readonly delay: DurationInput
  /** With a quantile, the delay until 20 calls have been seen. Default: only a failure starts another try. */
  readonly initialDelay?: DurationInput | undefined
  /** The tries after the first. Default: 1. */
  readonly hedges?: number | undefined
  /** How long an error or a result asks to wait, which ends the hedging. Default: its `retryAfterMs` or `retryAfter`. */
  readonly retryAfter?: ((outcome: A | E) => DurationInput | undefined) | undefined
  readonly budget?: BudgetInput | undefined
}

const quantile = O.scalar({ _tag: "Text" }, 'a quantile from "p1" to "p99.9"', (value) => {
  const text = String(value).trim().toLowerCase()
  return /^p[1-9]\d?(?:\.\d{1,3})?$/.test(text) ? text : undefined
})

export const hedgeFields = {
  ...judgeFields,
  delay: O.either((value) => typeof value === "string" && /^\s*p/i.test(value), quantile, O.wait),
  initialDelay: O.wait,
  hedges: O.integer(0, 100),
  retryAfter: O.callback<(outcome: unknown) => unknown>(),
  budget
}

type Given = O.Given<typeof hedgeFields>

const MIN_SAMPLES = 20

class Latencies extends Quantiles {
  private known: { readonly quantile: number; readonly millis: number; uses: number } | undefined

  /** Reading a quantile walks the histogram, so one reading serves a few calls. */
  delay(quantile: number): number {
    if (this.known?.quantile !== quantile || ++this.known.uses > 16)
      this.known = { quantile, millis: this.at(quantile), uses: 0 }
    return this.known.millis
  }
}

interface Ended {
  readonly exit: Exit.Exit<unknown, unknown>
  readonly attempt: number
  readonly isHedge: boolean
}

export class Hedger {
  private readonly name: string
  private readonly options: Given
  private readonly delay: number | string
  private readonly state: StageState
  private readonly budget: BudgetUser | undefined

  constructor(name: string, options: Given, state: StageState, path: string) {
    this.name = name
    this.options = options
    this.delay = O.required(options.delay, O.at(path, "delay"), 'a duration, or a quantile such as "p95"')
    this.state = state
    this.budget = budgetFor(options.budget, name, "hedge", state)
  }

  // Tries are started by the caller's own fiber and never by the timer, so that they have its async context.
  run(self: AnyEffect, call: Call, fiber: AnyFiber): AnyEffect {
    const { name, options } = this
    const { key } = call
    const latencies = typeof this.delay === "string" ? this.state(fiber, "latencies", () => new Latencies()) : undefined
    const delay =
      latencies === undefined
        ? (this.delay as number)
        : latencies.count < MIN_SAMPLES
          ? (options.initialDelay ?? Infinity)
          : latencies.delay(Number(String(this.delay).slice(1)) / 100)
    const start = nowOf(fiber)
    const attempts = call.attempts ?? { count: 0 }
    const running = new Set<AnyFiber>()
    const inbox: Array<Ended | "due"> = []
    let left = options.hedges ?? 1
    let wake: (() => void) | undefined
    let timer: Timer | undefined
    /** The outcome to give if none is acceptable. */
    let best: Exit.Exit<unknown, unknown> | undefined

    const post = (message: Ended | "due"): void => {
      inbox.push(message)
      wake?.()
    }

    const launch = (isHedge: boolean): void => {
      const frame = new Frame(frameOf(fiber))
      const attempt = (frame.attempt = ++attempts.count)
      if (isHedge) hubOf(fiber)?.emit(fiber, { _tag: "HedgeStarted", name, key, attempt })
      const child = spawn(withFrame(fiber.context, frame), self)
      running.add(child)
      child.addObserver((exit) => {
        running.delete(child)
        post({ exit, attempt, isHedge })
      })
      const now = nowOf(fiber)
      const mayOverlap = left > 0 && call.mayRepeat === undefined && now + delay < frame.deadline
      timer = mayOverlap ? setTimer(fiber, now, now + delay, () => post("due")) : undefined
    }

    const hedge = (): void => {
      timer?.cancel()
      if (left > 0 && this.budget?.spend(fiber, key) === false) left = 0
      if (left === 0) return
      left--
      launch(true)
    }

    const next = (): AnyEffect => {
      for (let message = inbox.shift(); message !== undefined; message = inbox.shift()) {
        if (message === "due") {
          // A try that has just ended may be the answer, so look at it before starting another.
          if (inbox.length === 0) hedge()
          continue
        }
        const { attempt, exit, isHedge } = message
        const outcome = Exit.isSuccess(exit) ? exit.value : failureOf(exit.cause)?.error
        if (this.isAnswer(exit)) {
          if (Exit.isSuccess(exit)) latencies?.add(nowOf(fiber) - start)
          if (isHedge) hubOf(fiber)?.emit(fiber, { _tag: "HedgeWon", name, key, attempt })
          return exit
        }
        // What the dependency said tells the caller more than our own refusal of a hedge.
        if (best === undefined || !isRejection(outcome)) best = exit
        if (call.mayRepeat !== undefined && (Exit.isSuccess(exit) || !call.mayRepeat(outcome))) left = 0

        if (call.route === undefined && (retryAfterOf(outcome, options.retryAfter) ?? 0) > 0) left = 0
        hedge()
      }
      if (running.size === 0) return best!
      return Effect.flatMap(
        Effect.callback<void>((resume) => {
          wake = () => resume(Effect.void)
          if (inbox.length > 0) wake()
        }),
        next
      )
    }

    return guarded(
      () => {
        this.budget?.earn(fiber, key)
        launch(false)
        return next()
      },
      () => {
        timer?.cancel()
        wake = undefined
        return running.size === 0 ? undefined : Fiber.interruptAll([...running])
      }
    )
  }

  private isAnswer(exit: Exit.Exit<unknown, unknown>): boolean {
    const { when, whenResult } = this.options
    if (Exit.isSuccess(exit)) return !whenResult?.(exit.value)
    const failure = failureOf(exit.cause)
    return failure === undefined || (!isRejection(failure.error) && when !== undefined && !when(failure.error))
  }
}

const options = O.struct({ name: O.text, ...hedgeFields })

/**
 * Starts another try after `delay`, or at once when one fails. The first answer wins, and the others are interrupted. Use
 * it only for calls that are safe to repeat. Each try reads its number from `Resilience.attempt`.
 *
 * @example
 * search(query).pipe(Resilience.hedge({ name: "search", delay: "p95", budget: true }))
 */
export const hedge: {
  <OnA = unknown, OnE = unknown>(options: HedgeOptions<OnA, OnE>): PolicyFor<never, never, OnA, OnE>
  <A, E, R>(self: Effect.Effect<A, E, R>, options: HedgeOptions<NoInfer<A>, NoInfer<E>>): Effect.Effect<A, E, R>
} = combinator((input: unknown) => {
  const given = options.read(input, "hedge")
  const name = given.name ?? DEFAULT_NAME
  const hedger = new Hedger(name, given, stateByName(name), "hedge")
  return (self, call) => Effect.withFiber((fiber) => hedger.run(self, call, fiber))
})
