import * as Effect from "effect/Effect"
import { unrefTimeout } from "../../internal/time/unref.ts"

/** A refused command is repeated after a gap that doubles, for about an hour. */
const FIRST_GAP_MS = 100
const LONGEST_GAP_MS = 30_000
const MOST_REPEATS = 128
const MOST_DEBTS = 10_000

export interface Debt {
  /** Calls `pay` again after a while, or else ends the debt. */
  later(pay: () => void): void
  end(): void
}

/** The releases, refunds and reports of cost that have yet to reach the store. */
export class Debts {
  /** For each, the function that cancels its next repeat. */
  private readonly unpaid = new Map<Debt, (() => void) | undefined>()
  private onSettled: (() => void) | undefined
  private closed = false

  open(): Debt {
    let repeats = 0
    const debt: Debt = {
      later: (pay) => {
        if (this.closed || repeats === MOST_REPEATS || !this.unpaid.has(debt)) return debt.end()
        this.unpaid.set(debt, unrefTimeout(pay, Math.min(LONGEST_GAP_MS, FIRST_GAP_MS * 2 ** repeats++)))
      },
      end: () => {
        this.unpaid.delete(debt)
        if (this.unpaid.size === 0) this.onSettled?.()
      }
    }
    if (this.unpaid.size < MOST_DEBTS) this.unpaid.set(debt, undefined)
    return debt
  }

  /** Waits until nothing is owed, for `millis` at most. That is real time, as the store's is. */
  settled(millis: number): Effect.Effect<void> {
    return Effect.callback((resume) => {
      if (this.unpaid.size === 0) return resume(Effect.void)
      const done = (): void => (clearTimeout(timer), resume(Effect.void))
      const timer = setTimeout(done, Math.min(millis, 2 ** 31 - 1))
      this.onSettled = done
    })
  }

  close(): void {
    this.closed = true
    for (const cancel of this.unpaid.values()) cancel?.()
  }
}
