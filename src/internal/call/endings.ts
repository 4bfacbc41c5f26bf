/** Tells whatever is around a policy that the policy has stopped trying, so that nothing further out tries in its place. */
import { Frame } from "./frame.ts"

/**
 * - `"exhausted"`: a retry has given up on the outcome.
 * - `"ended"`: something else has, such as a stage that refused the call.
 * - `"resumed"`: a retry goes on after the outcome, so that it was no end after all.
 * - `"passed on"`: a request has failed at a service that was told its deadline and priority.
 */
export type Ending = "exhausted" | "ended" | "resumed" | "passed on"

/** A frame that hears of the endings inside it. */
export abstract class ListeningFrame extends Frame {
  abstract hear(ending: Ending, outcome: unknown): void
}

export const noteEnding = (from: Frame, ending: Ending, outcome: unknown): void => {
  for (let frame: Frame | undefined = from; frame !== undefined; frame = frame.parent)
    if (frame instanceof ListeningFrame && !frame.ended) frame.hear(ending, outcome)
}

/** A client call that is given no signal has no frames around it. So we remember who gave up on its outcome, and when. */
const givenUp = new WeakMap<object, { readonly by: object; readonly serial: number }>()
let serial = 0

export const noteGivenUp = (outcome: unknown, by: object): void => {
  if (Object(outcome) === outcome) givenUp.set(outcome as object, { by, serial: ++serial })
}

const MOST_OUTCOMES = 100
const MOST_CAUSES = 8

/** One try of a retry that has `skipExhausted`. */
export class ExhaustionFrame extends ListeningFrame {
  private readonly since = serial
  private readonly outcomes: Array<unknown> = []

  hear(ending: Ending, outcome: unknown): void {
    if (ending === "exhausted" && this.outcomes.push(outcome) > MOST_OUTCOMES) this.outcomes.shift()
  }

  /** Whether a retry inside `retry`'s try has given up on the outcome, or on one of its causes. */
  isExhausted(outcome: unknown, retry: object, depth: number = 0): boolean {
    const noted = givenUp.get(outcome as object)
    if (this.outcomes.includes(outcome) || (noted !== undefined && noted.serial > this.since && noted.by !== retry))
      return true
    const cause = outcome instanceof Error ? outcome.cause : undefined
    return cause !== undefined && depth < MOST_CAUSES && this.isExhausted(cause, retry, depth + 1)
  }
}
