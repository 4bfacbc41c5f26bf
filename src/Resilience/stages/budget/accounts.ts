/** A budget's decisions. */
import { DEFAULT_MAX_KEYS, KeyTable } from "../../../internal/collections/keyTable.ts"
import { RollingWindow } from "../../../internal/collections/window.ts"

export interface BudgetTerms {
  readonly ratio?: number
  readonly minimum?: number
  readonly window?: number
  readonly perKey?: boolean
}

const DEFAULT_RATIO = 0.1
const DEFAULT_MINIMUM = 100
const DEFAULT_WINDOW_MS = 10_000
const BUCKETS = 20
/** Absorbs rounding: 0.29 * 100 is not quite 29. */
const ROUNDING = 1e-9

const [FIRST_TRIES, REPEATS] = [0, 1] as const

/** Recent first tries and repeats, in all or for each key. Only `window` is fixed; each call brings the other terms. */
export class BudgetAccounts {
  readonly _tag = "Budget"
  readonly terms: BudgetTerms
  private readonly table = new KeyTable<RollingWindow>(
    (window, now, needsRoom) =>
      window.advance(now).totals[REPEATS] === 0 && (needsRoom || window.totals[FIRST_TRIES] === 0)
  )

  constructor(terms: BudgetTerms) {
    this.terms = terms
  }

  /** Counts a first try. */
  earn(now: number, key: string, terms: BudgetTerms): void {
    this.accountOf(now, key, terms)?.add(FIRST_TRIES)
  }

  /** Counts a repeat, if the budget has room for it. */
  spend(now: number, key: string, terms: BudgetTerms): boolean {
    const account = this.accountOf(now, key, terms)
    if (account === undefined) return false
    const allowance = (terms.ratio ?? DEFAULT_RATIO) * account.totals[FIRST_TRIES]! + (terms.minimum ?? DEFAULT_MINIMUM)
    if (account.totals[REPEATS]! >= Math.floor(allowance + ROUNDING)) return false
    account.add(REPEATS)
    return true
  }

  private accountOf(now: number, key: string, { perKey }: BudgetTerms): RollingWindow | undefined {
    const id = perKey === true ? key : ""
    const account = this.table.entries.get(id) ?? this.table.add(id, now, DEFAULT_MAX_KEYS, this.newAccount)
    return account?.advance(now)
  }

  // One bucket more than covers the window, so that a repeat counts for at least the whole window.
  private readonly newAccount = (now: number): RollingWindow =>
    new RollingWindow(2, ((this.terms.window ?? DEFAULT_WINDOW_MS) * (BUCKETS + 1)) / BUCKETS, now, BUCKETS + 1)
}
