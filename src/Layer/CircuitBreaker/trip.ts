import type { Verdict } from "../../internal/outcome.ts"
import { RollingWindow } from "../../internal/window.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import type { Settings } from "./options.ts"

/** What a circuit's window holds. Timeouts count among the failures too. */
export interface CircuitCounts {
  readonly calls: number
  readonly failures: number
  readonly timeouts: number
  readonly slowCalls: number
  readonly consecutiveFailures: number
}

const [CALLS, FAILURES, TIMEOUTS, SLOW] = [0, 1, 2, 3] as const

/** The outcomes of a closed circuit, and the rules that open it. */
export class OutcomeWindow {
  private readonly window: RollingWindow
  /** For a count window, the number of the latest call. */
  private position: number | undefined
  private consecutive = 0

  /** `from` is carried over: into the newest part of a time window, or spread over a count window. */
  constructor({ window, windowCalls }: Settings, now: number, from?: CircuitCounts) {
    this.window =
      window === undefined ? new RollingWindow(4, windowCalls!, 0, windowCalls) : new RollingWindow(4, window, now)
    this.position = window === undefined ? 0 : undefined
    if (from === undefined) return
    this.consecutive = from.consecutiveFailures
    const totals = [from.calls, from.failures, from.timeouts, from.slowCalls]
    if (this.position === undefined) totals.forEach((total, column) => this.window.add(column, total))
    else {
      for (let call = 0; call < Math.min(from.calls, windowCalls!); call++) {
        this.window.advance(++this.position)
        totals.forEach((total, column) =>
          this.window.add(
            column,
            Math.floor(((call + 1) * total) / from.calls) - Math.floor((call * total) / from.calls)
          )
        )
      }
    }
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
}
