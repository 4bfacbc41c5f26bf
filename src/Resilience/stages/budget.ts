import type { DurationInput } from "../../internal/duration.ts"
import type { Env } from "../../internal/env.ts"
import { DEFAULT_MAX_KEYS, KeyTable } from "../../internal/keyTable.ts"
import * as O from "../../internal/options.ts"
import { nowOf } from "../../internal/time.ts"
import { RollingWindow } from "../../internal/window.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import type { StageState } from "./stageState.ts"

/** Limits retries or hedges to `ratio` of the first tries, plus `minimum`, in any `window`. */
export interface BudgetOptions {
  /** Default: 10%. */
  readonly ratio?: O.RateInput | undefined
  /** Default: 100. */
  readonly minimum?: number | undefined
  /** Default: 10 s. */
  readonly window?: DurationInput | undefined
  /** Gives each call `key` a budget of its own. */
  readonly perKey?: boolean | undefined
}

/** A budget that several policies draw on. Made by `Resilience.makeBudget`. */
export interface Budget {
  readonly _tag: "Budget"
}

/** `true` is a budget with the defaults. */
export type BudgetInput = boolean | BudgetOptions | Budget

const fields = { ratio: O.rate, minimum: O.integer(0), window: O.span, perKey: O.boolean }
const terms = O.struct(fields)
type Terms = O.Given<typeof fields>

const [FIRST_TRIES, REPEATS] = [0, 1] as const

export class BudgetAccounts implements Budget {
  readonly _tag = "Budget"
  readonly terms: Terms
  private readonly table = new KeyTable<RollingWindow>(
    (window, now, needsRoom) =>
      window.advance(now).totals[REPEATS] === 0 && (needsRoom || window.totals[FIRST_TRIES] === 0)
  )

  constructor(given: Terms) {
    this.terms = given
  }

  of(env: Env, key: string, { perKey }: Terms): RollingWindow | undefined {
    const now = nowOf(env)
    const id = perKey === true ? key : ""
    const account = this.table.entries.get(id) ?? this.table.add(id, now, DEFAULT_MAX_KEYS, this.newAccount)
    return account?.advance(now)
  }

  // 21 buckets where 20 would cover the window, so that a repeat counts for at least the whole window.
  private readonly newAccount = (now: number): RollingWindow =>
    new RollingWindow(2, (this.terms.window ?? 10_000) * 1.05, now, 21)
}

const isBudget = (value: unknown): value is BudgetAccounts => value instanceof BudgetAccounts

export const budget = O.orBoolean(O.either(isBudget, O.code<BudgetAccounts>("a Budget", isBudget), terms))

/**
 * Makes a budget to share between policies, as their `budget` option.
 *
 * @example
 * const budget = Resilience.makeBudget({ ratio: "20%" })
 */
export const makeBudget = (options: BudgetOptions = {}): Budget => new BudgetAccounts(terms.read(options, "budget"))

export interface BudgetUser {
  earn(env: Env, key: string | undefined): void
  /** False, with an event, if the budget is empty. */
  spend(env: Env, key: string | undefined): boolean
}

export const budgetFor = (
  given: boolean | Terms | BudgetAccounts | undefined,
  name: string,
  stage: "retry" | "hedge",
  state: StageState
): BudgetUser | undefined => {
  if (given === undefined || given === false) return undefined
  const chosen = isBudget(given) ? given.terms : given === true ? {} : given
  const slot = `${stage} budget ${chosen.window}`
  const accounts = isBudget(given) ? given : undefined
  const accountOf = (env: Env, key: string = ""): RollingWindow | undefined =>
    (accounts ?? state(env, slot, () => new BudgetAccounts(chosen))).of(env, key, chosen)
  return {
    earn: (env, key) => accountOf(env, key)?.add(FIRST_TRIES),
    spend: (env, key) => {
      const account = accountOf(env, key)
      const allowed =
        account !== undefined &&
        account.totals[REPEATS]! + 1 <=
          (chosen.ratio ?? 0.1) * account.totals[FIRST_TRIES]! + (chosen.minimum ?? 100) + 1e-9
      if (allowed) account.add(REPEATS)
      else hubOf(env)?.emit(env, { _tag: "BudgetDenied", name, key, stage })
      return allowed
    }
  }
}
