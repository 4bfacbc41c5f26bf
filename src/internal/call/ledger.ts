/** One call's outcomes: what the stages have said of each, and which results no caller will see. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { type AnyExit, type AnyFiber, provideUntilExit } from "../platform/env.ts"
import { frameOf } from "./frame.ts"
import { errorOf, isTimeout, STREAM_ENDED } from "./outcome.ts"
import { Answer, type Answers, type AnyPredicate } from "./predicates.ts"

/** Hears the result of a function, which may come after the function's try was given up. */
export const OnResult = Context.Reference<((result: unknown) => void) | undefined>("effect-resilience/OnResult", {
  defaultValue: () => undefined
})

const outcomeOf = (exit: AnyExit): unknown => (Exit.isSuccess(exit) ? exit.value : errorOf(exit))

export class Ledger implements Answers {
  /** The `whenResult` of each stage that calls results failures, outermost first. */
  private readonly judges: ReadonlyArray<AnyPredicate>
  private readonly discard: ((result: unknown) => void) | undefined
  private answers: Array<Answer> = []
  /** The tries that have ended since the last retry, less those whose result somebody has. */
  private unseen: Array<AnyExit> = []
  /** The call itself, a shared run that it started, and the calls that joined that run. */
  private users = 1
  /** The ledgers of the shared runs that this call has joined. */
  private joined: Array<Ledger> = []

  constructor(judges: ReadonlyArray<AnyPredicate>, discard?: (result: unknown) => void) {
    this.judges = judges
    this.discard = discard
  }

  ask(predicate: AnyPredicate, outcome: unknown): Answer {
    let answer = this.find(predicate, outcome)
    if (answer === undefined) this.answers.push((answer = new Answer(predicate, outcome)))
    return answer
  }

  /** The answer that has been given already, in this call or in a run that it has joined. */
  find(predicate: AnyPredicate, outcome: unknown): Answer | undefined {
    const isIt = (answer: Answer): boolean => answer.predicate === predicate && Object.is(answer.outcome, outcome)
    return this.answers.find(isIt) ?? this.joined.find(({ answers }) => answers.some(isIt))?.answers.find(isIt)
  }

  /** Whether any stage calls the result a failure. */
  isFailure(result: unknown): boolean {
    return this.judges.some((judge) => this.ask(judge, result).isBad)
  }

  /** Runs one try, and notes its outcome. */
  track<A, E, R>(attempt: Effect.Effect<A, E, R>, fiber: AnyFiber): Effect.Effect<A, E, R> {
    const arrived: Array<unknown> = []
    let isGivenUp = false
    const onResult = (result: unknown): unknown => (isGivenUp ? this.discard?.(result) : (arrived[0] = result))
    const ended = (exit: AnyExit): undefined => {
      const outcome = outcomeOf(exit)
      // Two hedged tries may give one value, and that is two outcomes.
      if (this.unseen.some((other) => Object.is(outcomeOf(other), outcome)))
        this.forget((answer) => Object.is(answer.outcome, outcome))
      if (outcome !== STREAM_ENDED) this.unseen.push(exit)
      isGivenUp = Exit.hasInterrupts(exit) || (Exit.isFailure(exit) && isTimeout(outcome))
      for (const result of arrived.splice(0)) if (isGivenUp) onResult(result)
    }
    // A stream closes its own source.
    const listener = this.discard !== undefined && frameOf(fiber).stream === undefined ? onResult : undefined
    return listener === fiber.getRef(OnResult)
      ? Effect.onExitPrimitive(attempt, ended)
      : provideUntilExit(attempt, OnResult, listener, ended)
  }

  /** Discards the results so far, and forgets what was said of them. */
  clear(): void {
    this.forget(() => true)
    for (const exit of this.unseen.splice(0)) if (Exit.isSuccess(exit)) this.discard?.(exit.value)
  }

  /** Notes that a caller or a cache has the result. */
  keep(result: unknown): void {
    const gave = (exit: AnyExit): boolean => Exit.isSuccess(exit) && Object.is(exit.value, result)
    // Two tries that gave the same object gave one result. Two that gave the same number gave two.
    const last = this.unseen.findLastIndex(gave)
    this.unseen = this.unseen.filter((exit, index) => (Object(result) === result ? !gave(exit) : index !== last))
    for (const run of this.joined) run.keep(result)
  }

  /** Keeps the results from being discarded until a matching `leave`. */
  enter(): void {
    this.users++
  }

  leave(): void {
    if (--this.users > 0) return
    this.clear()
    for (const run of this.joined.splice(0)) run.leave()
  }

  /** Notes that this call waits for the shared run of another. */
  join(run: Ledger): void {
    run.enter()
    this.joined.push(run)
  }

  /** Ends the call's own use. */
  end(exit: AnyExit): undefined {
    if (Exit.isSuccess(exit)) this.keep(exit.value)
    this.leave()
  }

  private forget(isOld: (answer: Answer) => boolean): void {
    const old = this.answers.filter(isOld)
    this.answers = this.answers.filter((answer) => !isOld(answer))
    for (const answer of old) answer.close()
  }
}
