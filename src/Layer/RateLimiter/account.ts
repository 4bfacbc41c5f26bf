/** What one try has spent in one place. A refund must name the time of its charge, so each extra charge records its time. */

type Amounts = ReadonlyArray<number>

/**
 * Changes what was spent at `takenAt`, by so much in each limit. What is above zero is spent anew, and `spentAt` hears
 * when, unless that has failed.
 */
export type Adjust = (changes: Amounts, takenAt: number, spentAt?: (at: number) => void) => void

interface Overrun {
  left: Amounts
  /** Undefined until a store has answered. */
  at: number | undefined
  /** What to give back as soon as it has. */
  owed: Amounts
}

/** Older ones are taken for part of the estimate. */
const MOST_OVERRUNS = 100

const isNothing = (amounts: Amounts): boolean => amounts.every((amount) => amount === 0)

const minus = (from: Amounts, amounts: Amounts): Amounts => amounts.map((amount, index) => (from[index] ?? 0) - amount)

export class Account {
  /** Another place where the same try has spent. */
  readonly earlier: Account | undefined
  private readonly adjust: Adjust
  private readonly takenAt: number
  /** From the latest. */
  private overruns: Array<Overrun> | undefined = undefined

  constructor(adjust: Adjust, takenAt: number, earlier: Account | undefined) {
    this.adjust = adjust
    this.takenAt = takenAt
    this.earlier = earlier
  }

  /** What was spent last comes back first. */
  change(changes: Amounts): void {
    let rest = changes
    for (const overrun of this.overruns ?? []) {
      const back = rest.map((change, index) => Math.max(0, Math.min(-change, overrun.left[index] ?? 0)))
      if (isNothing(back)) continue
      rest = rest.map((change, index) => change + back[index]!)
      overrun.left = minus(overrun.left, back)
      overrun.owed = minus(overrun.owed, back)
      this.repay(overrun)
    }
    if (isNothing(rest)) return
    const overrun: Overrun = { left: rest.map((change) => Math.max(0, change)), at: undefined, owed: [] }
    if (isNothing(overrun.left)) return this.adjust(rest, this.takenAt)
    this.overruns = [overrun, ...(this.overruns ?? []).slice(0, MOST_OVERRUNS - 1)]
    this.adjust(rest, this.takenAt, (at) => {
      overrun.at = at
      this.repay(overrun)
    })
  }

  /** Moves `amounts` from when they were taken to now. Spending comes first, so that no waiter can slip in between. */
  move(amounts: Amounts): void {
    if (isNothing(amounts)) return
    this.change(amounts)
    this.adjust(minus([], amounts), this.takenAt)
  }

  private repay(overrun: Overrun): void {
    const { at, owed } = overrun
    if (at === undefined || isNothing(owed)) return
    overrun.owed = []
    this.adjust(owed, at)
  }
}
