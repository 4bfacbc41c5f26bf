import type { Verdict } from "../../internal/call/outcome.ts"
import { RollingWindow } from "../../internal/collections/window.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import { CountWindow } from "./countWindow.ts"
import type { Settings } from "./options.ts"

/** What a circuit's window holds. Timeouts count among the failures too. */
export interface CircuitCounts {
  /** The calls in the window. */
  readonly calls: number
  /** Those that failed, timeouts included. */
  readonly failures: number
  /** Those that timed out. */
  readonly timeouts: number
  /** Those that took `slowCallDuration` or longer. */
  readonly slowCalls: number
  /** The failures since the last success. */
  readonly consecutiveFailures: number
}

/** Calls that ended at least `ageMs` ago, and that were next to each other. */
export type CallGroup = readonly [ageMs: number, calls: number, failures: number, timeouts: number, slowCalls: number]

/** What a window is made from. Without `history`, the order and the age of the calls are unknown. */
export interface PastCalls extends CircuitCounts {
  /** From the oldest. */
  readonly history?: ReadonlyArray<CallGroup> | undefined
}

export const historyOf = ({ calls, failures, history, slowCalls, timeouts }: PastCalls): ReadonlyArray<CallGroup> =>
  history ?? (calls === 0 ? [] : [[0, calls, failures, timeouts, slowCalls]])

/** Keeps a time from falling just short of the bucket that it starts. */
const NUDGE_MS = 1e-3

const [CALLS, FAILURES, TIMEOUTS, SLOW] = [0, 1, 2, 3] as const

/** The outcomes of a closed circuit, and the rules that open it. */
export class OutcomeWindow {
  private readonly window: RollingWindow | CountWindow
  /** For a count window, the number of the latest call. */
  private position: number | undefined
  private consecutive = 0

  /** `from` is carried over, as it was `elapsed` milliseconds ago. */
  constructor({ window, windowCalls }: Settings, now: number, from?: PastCalls, elapsed: number = 0) {
    const history = from === undefined ? [] : historyOf(from)
    this.consecutive = from?.consecutiveFailures ?? 0
    if (window === undefined) {
      this.window = new CountWindow(windowCalls!)
      this.position = 0
      this.replayInOrder(history, windowCalls!)
      return
    }
    const recent = history.filter(([ageMs]) => ageMs + elapsed < window)
    // The oldest bucket starts where it did, so that all of them end when they would have.
    this.window = new RollingWindow(4, window, recent.length === 0 ? now : now - elapsed - recent[0]![0])
    for (const [ageMs, ...sums] of recent) {
      this.window.advance(Math.min(now, now - elapsed - ageMs + NUDGE_MS))
      sums.forEach((sum, column) => this.window.add(column, sum))
    }
  }

  /** All that it takes to make this window again. */
  past(now: number): PastCalls {
    const counts = this.counts(now)
    const history: Array<CallGroup> = []
    let previous: string | undefined
    for (const { start, sums } of this.window.history()) {
      // A count window has a bucket for each call and knows no ages. Like calls in a row make one group.
      const merges = this.position !== undefined && sums.join() === previous
      const [, ...before] = merges ? history.pop()! : ([0, 0, 0, 0, 0] as const)
      const at = (column: 0 | 1 | 2 | 3): number => before[column] + sums[column]!
      history.push([this.position === undefined ? now - start : 0, at(CALLS), at(FAILURES), at(TIMEOUTS), at(SLOW)])
      previous = sums.join()
    }
    return { ...counts, history }
  }

  counts(now: number): CircuitCounts {
    const { totals } = this.window.advance(this.position ?? now)
    return {
      calls: totals[CALLS]!,
      failures: totals[FAILURES]!,
      timeouts: totals[TIMEOUTS]!,
      slowCalls: totals[SLOW]!,
      consecutiveFailures: this.consecutive
    }
  }

  /** Counts a call, and gives the rule that is now met. */
  record(rules: Settings, now: number, verdict: Exclude<Verdict, "ignored">, slow: boolean): TripReason | undefined {
    const window = this.window.advance(this.position === undefined ? now : ++this.position)
    window.add(CALLS)
    if (verdict !== "success") window.add(FAILURES)
    if (verdict === "timeout") window.add(TIMEOUTS)
    if (slow) window.add(SLOW)
    this.consecutive = verdict === "success" ? 0 : this.consecutive + 1

    const { totals } = window
    if (totals[FAILURES] === 0 && totals[SLOW] === 0) return undefined
    if (this.consecutive >= (rules.consecutiveFailures ?? Infinity)) return "consecutiveFailures"
    if (totals[FAILURES]! >= (rules.failureCount ?? Infinity)) return "failureCount"
    if (totals[TIMEOUTS]! >= (rules.timeoutCount ?? Infinity)) return "timeoutCount"
    if (totals[CALLS]! < rules.minimumCalls) return undefined
    if (totals[FAILURES]! / totals[CALLS]! >= (rules.failureRate ?? Infinity)) return "failureRate"
    return totals[SLOW]! / totals[CALLS]! >= (rules.slowCallRate ?? Infinity) ? "slowCallRate" : undefined
  }

  /** Fills a count window with the last `room` calls. */
  private replayInOrder(history: ReadonlyArray<CallGroup>, room: number): void {
    let surplus = Math.max(0, history.reduce((sum, [, calls]) => sum + calls, 0) - room)
    for (const [, ...sums] of history) {
      const calls = sums[CALLS]
      const kept = Math.max(0, calls - surplus)
      surplus -= calls - kept
      // The order within a group is unknown. Its bad calls go first, so they leave no later than they would have.
      for (let call = 0; call < kept; call++) {
        this.window.advance(++this.position!)
        sums.forEach((sum, column) => this.window.add(column, Number(call < Math.floor((sum * kept) / calls))))
      }
    }
  }
}
