import type { DurationInput } from "../../internal/duration.ts"
import type { Env } from "../../internal/env.ts"
import { DEFAULT_MAX_KEYS, KeyTable } from "../../internal/keyTable.ts"
import * as O from "../../internal/options.ts"
import { nowOf } from "../../internal/time.ts"
import { RollingWindow } from "../../internal/window.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import type { Keeper } from "./stageState.ts"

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

export class Accounts implements Budget {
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

  // One bucket more than the window, so that a repeat is never forgotten before the window has passed.
  private readonly newAccount = (now: number): RollingWindow =>
    new RollingWindow(2, (this.terms.window ?? 10_000) * 1.05, now, 21)
}

const isAccounts = (value: unknown): value is Accounts => value instanceof Accounts

export const budget = O.orBoolean(O.either(isAccounts, O.code<Accounts>("a Budget", isAccounts), terms))

/**
 * Makes a budget to share between policies, as their `budget` option.
 *
 * @example
 * const budget = Resilience.makeBudget({ ratio: "20%" })
 */
export const makeBudget = (options: BudgetOptions = {}): Budget => new Accounts(terms.read(options, "budget"))

export interface Spender {
  earn(env: Env, key: string | undefined): void
  /** False, with an event, if the budget is empty. */
  spend(env: Env, key: string | undefined): boolean
}

export const spenderOf = (
  given: boolean | Terms | Accounts | undefined,
  name: string,
  stage: "retry" | "hedge",
  keep: Keeper
): Spender | undefined => {
  if (given === undefined || given === false) return undefined
  const chosen = isAccounts(given) ? given.terms : given === true ? {} : given
  const slot = `${stage} budget ${chosen.window}`
  const accounts = isAccounts(given) ? given : undefined
  const accountOf = (env: Env, key: string = ""): RollingWindow | undefined =>
    (accounts ?? keep(env, slot, () => new Accounts(chosen))).of(env, key, chosen)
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
