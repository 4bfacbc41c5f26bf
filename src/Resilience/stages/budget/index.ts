import type { DurationInput } from "../../../internal/options/duration.ts"
import type { Env } from "../../../internal/platform/env.ts"
import * as O from "../../../internal/options/options.ts"
import { shortKey } from "../../../internal/text/text.ts"
import { nowOf } from "../../../internal/time/time.ts"
import { hubOf } from "../../../Telemetry/hub.ts"
import type { StageState } from "../stageState.ts"
import { BudgetAccounts, type BudgetTerms } from "./accounts.ts"

/** Limits retries or hedges to `ratio` of the first tries, plus `minimum`, in any `window`. */
export interface BudgetOptions {
  /** The share of the first tries that may be repeated. Default: 10%. */
  readonly ratio?: O.RateInput | undefined
  /** How many more are allowed in any `window`. Default: 100. */
  readonly minimum?: number | undefined
  /** How far back tries count. Default: 10 s. */
  readonly window?: DurationInput | undefined
  /** Gives each call `key` a budget of its own. Default: false. */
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
  given: boolean | BudgetTerms | BudgetAccounts | undefined,
  name: string,
  stage: "retry" | "hedge",
  state: StageState
): BudgetUser | undefined => {
  if (given === undefined || given === false) return undefined
  const chosen = isBudget(given) ? given.terms : given === true ? {} : given
  const slot = `${stage} budget ${chosen.window}`
  const accounts = isBudget(given) ? given : undefined
  const accountsOf = (env: Env): BudgetAccounts => accounts ?? state(env, slot, () => new BudgetAccounts(chosen))
  return {
    earn: (env, key) => accountsOf(env).earn(nowOf(env), shortKey(key ?? ""), chosen),
    spend: (env, key) => {
      const allowed = accountsOf(env).spend(nowOf(env), shortKey(key ?? ""), chosen)
      if (!allowed) hubOf(env)?.emit(env, { _tag: "BudgetDenied", name, key, stage })
      return allowed
    }
  }
}
