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

/** A nested call that is given no signal has no frame around it. Its outcome is remembered here, with a serial number. */
const unheard = new WeakMap<object, number>()
let serial = 0

const MOST_OUTCOMES = 100
const MOST_CAUSES = 8

export const noteEnding = (from: Frame, ending: Ending, outcome: unknown): void => {
  let isHeard = false
  for (let frame: Frame | undefined = from; frame !== undefined; frame = frame.parent) {
    if (!(frame instanceof ListeningFrame) || frame.ended) continue
    frame.hear(ending, outcome)
    isHeard ||= frame instanceof ExhaustionFrame
  }
  if (ending === "exhausted" && !isHeard && Object(outcome) === outcome) unheard.set(outcome as object, ++serial)
}

/** One try of a retry that has `skipExhausted`. */
export class ExhaustionFrame extends ListeningFrame {
  private readonly since = serial
  private readonly outcomes: Array<unknown> = []

  hear(ending: Ending, outcome: unknown): void {
    if (ending === "exhausted" && this.outcomes.push(outcome) > MOST_OUTCOMES) this.outcomes.shift()
  }

  /** Whether a retry inside has given up on the outcome, or on one of its causes. */
  isExhausted(outcome: unknown, depth: number = 0): boolean {
    if (this.outcomes.includes(outcome) || (unheard.get(outcome as object) ?? 0) > this.since) return true
    const cause = outcome instanceof Error ? outcome.cause : undefined
    return cause !== undefined && depth < MOST_CAUSES && this.isExhausted(cause, depth + 1)
  }
}
