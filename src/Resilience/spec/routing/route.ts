import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { Frame, outerFrame } from "../../../internal/call/frame.ts"
import { measured, ranIn } from "../../../internal/call/measured.ts"
import { errorOf, isRejection, STREAM_ENDED, verdictOf } from "../../../internal/call/outcome.ts"
import { answerOf, type AnyPredicate } from "../../../internal/call/predicates.ts"
import { pause } from "../../../internal/call/waits.ts"
import { type AnyEffect, type AnyExit, type AnyFiber, type Env, retain } from "../../../internal/platform/env.ts"
import { randomOf } from "../../../internal/time/random.ts"
import { EPSILON, nowOf } from "../../../internal/time/time.ts"
import type { EjectionReason } from "../../../Telemetry/Event.ts"
import { type Call, type Route, waitAskedBy } from "../../policy.ts"
import type { Plan, Run } from "../plan.ts"
import type { Router } from "./router.ts"
import { balancedWeights, bestOf, drawnFrom, type KeyRecord, type Standing } from "./rules.ts"

/** The options of the stages whose predicates say what a failure is. */
interface Judging {
  readonly when?: AnyPredicate
  readonly whenResult?: AnyPredicate
  readonly retryAfter?: (outcome: unknown) => unknown
}

/** One call's way through its `keys`. */
export class KeyRoute implements Route {
  private readonly router: Router
  private readonly plan: Plan
  private readonly call: Call
  private readonly records: ReadonlyArray<KeyRecord>
  /** For each key, how often this call has tried it, and when it may again. */
  private readonly own: ReadonlyArray<{ tries: number; notBefore: number }>
  /** The tries that have started, and the latest of them that was served. */
  private started = 0
  private served = 0
  /** The errors of the tries that the policy's own stages have refused. */
  private readonly refusals = new WeakSet<object>()

  constructor(router: Router, plan: Plan, call: Call, env: Env) {
    this.router = router
    this.plan = plan
    this.call = call
    this.records = call.keys!.map((key) => router.recordOf(key, env))
    this.own = this.records.map(() => ({ tries: 0, notBefore: -Infinity }))
  }

  next(env: Env): { readonly isUntried: boolean; readonly wait: number } {
    const standings = this.standings(env)
    const { tries, wait } = standings[bestOf(standings)[0]!]!
    return { isUntried: tries === 0, wait: tries === 0 ? 0 : wait }
  }

  failsOver(error: unknown, env: Env): boolean {
    return (
      this.refusals.has(error as object) && this.standings(env).some(({ isBarred, tries }) => !isBarred && tries === 0)
    )
  }

  run(inner: Run, self: AnyEffect, call: Call, fiber: AnyFiber): AnyEffect {
    const [index, start] = [this.pick(fiber), nowOf(fiber)]
    // Another key was meant for this try, and has gone bad during the backoff.
    const wait = this.own[index]!.notBefore - start
    if (wait > EPSILON && wait < outerFrame(fiber).deadline - start)
      return Effect.andThen(
        pause(fiber, wait),
        Effect.withFiber((later) => this.run(inner, self, call, later))
      )
    // A predicate may answer after the try's fiber has ended.
    const [number, env] = [++this.started, retain(fiber)]
    const [key, record] = [call.keys![index]!, this.records[index]!]
    const frame = new Frame(outerFrame(fiber))
    frame.try = { ...frame.try, picked: { key, index } }
    this.own[index]!.tries++
    let isTrial = false
    const served = (latency: number, isResult: boolean = true): void => {
      this.served = Math.max(this.served, number)
      this.noteServed(record, latency, { isResult, isTrial }, env)
    }
    frame.stream?.atFirstItem(frame, () => served(ranIn(frame, start, nowOf(fiber))))
    let [isCounted, isAdmitted] = [false, false]
    const admitted = Effect.suspend(() => ((isAdmitted = true), self))
    const attempt = Effect.withFiber((current) => {
      ;[isCounted, isTrial] = [true, record.start(start)]
      return inner(admitted, { ...call, key }, current)
    })
    const ended = (exit: AnyExit, ran: number, now: number): void => {
      record.running -= Number(isCounted)
      const verdict = verdictOf(exit, {}, fiber, ran)
      const outcome = Exit.isSuccess(exit) ? exit.value : errorOf(exit)
      const isBeaten = Exit.hasInterrupts(exit) && this.served > number && ran > 0
      if (verdict === "timeout" || isBeaten) return this.noteBad(record, "unanswered", fiber)
      if (isRejection(outcome) && !isAdmitted) this.refusals.add(outcome as object)
      if (isRejection(outcome)) return void this.noteWait(index, outcome, now)
      if (verdict === "ignored" || outcome === STREAM_ENDED) return
      this.judge(exit, outcome, call, (isBad) => {
        const wait = isBad || Exit.isFailure(exit) ? this.noteWait(index, outcome, now) : 0
        if (wait > 0 && wait < Infinity) record.busyUntil = Math.max(record.busyUntil, now + wait)
        if (!isBad) served(ran, Exit.isSuccess(exit))
        if (isBad && this.plan.spec.balance === true) this.noteBad(record, "failing", env)
      })
    }
    return measured(fiber, attempt, ended, frame)
  }

  private standings(env: Env): ReadonlyArray<Standing> {
    const { call, plan } = this
    const now = nowOf(env)
    return this.records.map((record, index) => {
      const { notBefore, tries } = this.own[index]!
      return {
        isBarred: plan.steps.some(({ bars }) => bars?.({ ...call, key: call.keys![index] }, env)),
        wait: Math.max(0, record.busyUntil - now, notBefore - now),
        tries,
        isEjected: record.isEjected(now)
      }
    })
  }

  private pick(env: Env): number {
    const { call, plan, records } = this
    const best = bestOf(this.standings(env))
    const weights = plan.spec.balance === true ? balancedWeights(records, call.weights) : call.weights
    return weights === undefined ? best[0]! : drawnFrom(best, weights, randomOf(env))
  }

  private get judging(): ReadonlyArray<Judging> {
    const { circuitBreaker, hedge, retry } = this.plan.spec
    return [retry, hedge, circuitBreaker].filter((options) => typeof options === "object") as Array<Judging>
  }

  /** An outcome is bad if any stage's predicate chooses it. With no predicate, every error is. */
  private judge(exit: AnyExit, outcome: unknown, { ledger }: Call, then: (isBad: boolean) => void): void {
    const answers = this.judging
      .flatMap((options) => (Exit.isSuccess(exit) ? options.whenResult : options.when) ?? [])
      .map((predicate) => answerOf(predicate, outcome, ledger))
    if (answers.length === 0) return then(Exit.isFailure(exit))
    // Only a retry's predicate, which is the first, may answer later.
    answers[0]!.whenKnown(() => then(answers.some(({ isBad }) => isBad)))
  }

  /** Keeps this call from the key for as long as the outcome asks, and gives that time. It is endless only for this call. */
  private noteWait(index: number, outcome: unknown, now: number): number {
    const wait = waitAskedBy(outcome, this.call, this.judging.find(({ retryAfter }) => retryAfter)?.retryAfter)
    this.own[index]!.notBefore = now + wait
    return wait
  }

  private noteServed(
    record: KeyRecord,
    latency: number,
    { isResult, isTrial }: Record<"isResult" | "isTrial", boolean>,
    env: Env
  ): void {
    const { records, router } = this
    const isBalanced = this.plan.spec.balance === true
    if (isTrial && record.ejection !== undefined && (!isBalanced || record.keepsUp(latency, records)))
      router.restore(record, env)
    if (isResult) record.served(latency)
    else record.answered()
    if (isBalanced && record.isSlow(records)) router.eject(record, "slow", records, env)
  }

  private noteBad(record: KeyRecord, reason: EjectionReason, env: Env): void {
    record.failed()
    if (record.isFailing(this.records)) this.router.eject(record, reason, this.records, env)
  }
}
