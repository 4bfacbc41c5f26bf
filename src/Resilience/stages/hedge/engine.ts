import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import { noteEnding } from "../../../internal/call/endings.ts"
import { Frame, outerFrame, stoppedBy, withFrame } from "../../../internal/call/frame.ts"
import { guarded } from "../../../internal/call/guarded.ts"
import { ranIn } from "../../../internal/call/measured.ts"
import { answerIn, errorOf, isRejection } from "../../../internal/call/outcome.ts"
import { judging } from "../../../internal/call/predicates.ts"
import * as O from "../../../internal/options/options.ts"
import type { AnyEffect, AnyFiber } from "../../../internal/platform/env.ts"
import { spawnChild } from "../../../internal/platform/fibers.ts"
import { setDeadline } from "../../../internal/time/stalls.ts"
import { EPSILON, nowOf } from "../../../internal/time/time.ts"
import type { Cancellable } from "../../../internal/time/timers.ts"
import { hubOf } from "../../../Telemetry/hub.ts"
import { type Call, waitAskedBy } from "../../policy.ts"
import { budgetFor, type BudgetUser } from "../budget/index.ts"
import type { StageState } from "../stageState.ts"
import type { HedgeSettings } from "./options.ts"
import { isAnswer, Latencies, mayFollow, mayOverlap } from "./rules.ts"

interface EndedTry {
  readonly exit: Exit.Exit<unknown, unknown>
  readonly attempt: number
  readonly isHedge: boolean
  readonly ran: number
}

/** One try, whose time in our own queues does not count toward the delay. */
class HedgedFrame extends Frame {
  readonly start: number
  /** Set if the delay has passed while the try was waiting. */
  onWaitEnd: (() => void) | undefined

  constructor(parent: Frame, start: number) {
    super(parent)
    this.start = start
  }

  override endWait(now: number): void {
    super.endWait(now)
    if (!this.isWaiting) this.onWaitEnd?.()
  }
}

export class Hedger {
  private readonly name: string
  private readonly options: HedgeSettings
  private readonly delay: number | string
  private readonly state: StageState
  private readonly budget: BudgetUser | undefined

  constructor(name: string, options: HedgeSettings, state: StageState, path: string) {
    this.name = name
    this.options = options
    this.delay = O.required(options.delay, O.at(path, "delay"), 'a duration, or a quantile such as "p95"')
    this.state = state
    this.budget = budgetFor(options.budget, name, "hedge", state)
  }

  // Tries are started by the caller's own fiber and never by the timer, so that they have its async context.
  run(self: AnyEffect, call: Call, fiber: AnyFiber): AnyEffect {
    const { name } = this
    const options = judging("hedge", this.options, call.ledger)
    const { key } = call
    const latencies = typeof this.delay === "string" ? this.state(fiber, "latencies", () => new Latencies()) : undefined
    const delay = typeof this.delay === "string" ? latencies!.delay(this.delay, options.initialDelay) : this.delay
    const outer = outerFrame(fiber)
    const attempts = call.attempts ?? { count: 0 }
    const running = new Map<AnyFiber, number>()
    const inbox: Array<EndedTry | "due"> = []
    let left = options.hedges ?? 1
    let wake: (() => void) | undefined
    let timer: Cancellable | undefined
    let latest: HedgedFrame
    let wasHedged = false
    /** The try of a stream that gave the first item. Its outcome is the call's, whatever that is. */
    let winner: number | undefined
    /** The outcome to give if none is acceptable. */
    let best: Exit.Exit<unknown, unknown> | undefined

    const post = (message: EndedTry | "due"): void => {
      inbox.push(message)
      wake?.()
    }

    const commit = (attempt: number, isHedge: boolean, ran: number): void => {
      winner = attempt
      left = 0
      timer?.cancel()
      latencies?.answered(ran, isHedge, wasHedged)
      if (isHedge) hubOf(fiber)?.emit(fiber, { _tag: "HedgeWon", name, key, attempt })
      for (const [child, other] of running) if (other !== attempt) child.interruptUnsafe()
    }

    const dueIn = (millis: number): void => {
      const now = nowOf(fiber)
      const overlaps = left > 0 && mayOverlap(call, millis, outer.deadline - now)
      timer = overlaps ? setDeadline(fiber, now, now + millis, () => post("due")) : undefined
    }

    const launch = (isHedge: boolean): void => {
      const frame = (latest = new HedgedFrame(outer, nowOf(fiber)))
      wasHedged ||= isHedge
      frame.spawner = fiber
      const attempt = ++attempts.count
      frame.try = { ...outer.try, number: attempt }
      if (isHedge) hubOf(fiber)?.emit(fiber, { _tag: "HedgeStarted", name, key, attempt })
      // A listener may have stopped the call. A try that started now would be taken for its clean-up.
      if (isHedge && stoppedBy(outer) !== undefined) return
      frame.stream?.atFirstItem(frame, () => commit(attempt, isHedge, ranIn(frame, frame.start, nowOf(fiber))))
      const child = spawnChild(fiber, withFrame(fiber.context, frame), self)
      running.set(child, attempt)
      child.addObserver((exit) => {
        frame.end()
        running.delete(child)
        post({ exit, attempt, isHedge, ran: ranIn(frame, frame.start, nowOf(fiber)) })
      })
      dueIn(delay)
    }

    const hedge = (): void => {
      timer?.cancel()
      const { isUntried = false, wait = 0 } = (left > 0 && call.route?.next(fiber)) || {}
      // A try on another key adds nothing to the load of the keys before.
      if (wait > 0 || (left > 0 && !isUntried && this.budget?.spend(fiber, key) === false)) left = 0
      if (left === 0) return
      left--
      launch(true)
    }

    /** A try on another key has queues of its own, and so need not wait for this one's. */
    const hedgeIfDue = (): void => {
      timer?.cancel()
      const isElsewhere = call.route?.next(fiber).isUntried === true
      const ran = isElsewhere ? nowOf(fiber) - latest.start : ranIn(latest, latest.start, nowOf(fiber))
      const rest = latencies?.restOf(delay, ran) ?? delay - ran
      if (isElsewhere || !latest.isWaiting) return rest <= EPSILON ? hedge() : dueIn(rest)
      const frame = latest
      // The try is in the middle of a step, and goes on first.
      frame.onWaitEnd = () => void Promise.resolve().then(() => latest === frame && post("due"))
      timer = { cancel: () => (frame.onWaitEnd = undefined) }
    }

    const next = (): AnyEffect => {
      for (let message = inbox.shift(); message !== undefined; message = inbox.shift()) {
        if (message === "due") {
          // A try that has just ended may be the answer, so look at it before starting another.
          if (inbox.length === 0) hedgeIfDue()
          continue
        }
        const { attempt, exit, isHedge, ran } = message
        if (winner === attempt) return exit
        if (winner !== undefined) continue
        // A try that a breaker has withdrawn from its queue leaves the others to answer.
        if (
          Exit.isFailure(exit) &&
          Cause.hasInterruptsOnly(exit.cause) &&
          (running.size + inbox.length > 0 || best !== undefined)
        ) {
          best ??= exit
          left = 0
          continue
        }
        const outcome = answerIn(exit)
        if (isAnswer(exit, options)) {
          if (Exit.isSuccess(exit)) latencies?.answered(ran, isHedge, wasHedged)
          if (isHedge) hubOf(fiber)?.emit(fiber, { _tag: "HedgeWon", name, key, attempt })
          return exit
        }
        // What the dependency said tells the caller more than our own refusal of a hedge.
        if (best === undefined || !isRejection(outcome)) best = exit
        if (Exit.isFailure(best)) outer.noteRepeated(errorOf(best))
        if (!mayFollow(call, outcome, waitAskedBy(outcome, call, options.retryAfter))) left = 0
        hedge()
      }
      if (running.size === 0) {
        if (wasHedged) noteEnding(outer, "ended", Exit.isSuccess(best!) ? best.value : errorOf(best!))
        return best!
      }
      return Effect.flatMap(
        Effect.callback<void>((resume) => {
          wake = () => resume(Effect.void)
          if (inbox.length > 0) wake()
        }),
        next
      )
    }

    return guarded(
      Effect.suspend(() => {
        this.budget?.earn(fiber, key)
        launch(false)
        return next()
      }),
      () => {
        timer?.cancel()
        wake = undefined
        if (best !== undefined) outer.noteRepeated(undefined)
        return running.size === 0 ? undefined : Fiber.interruptAll([...running.keys()])
      }
    )
  }
}
