import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { invalid } from "../../internal/options/invalid.ts"
import type { Env } from "../../internal/platform/env.ts"
import { type Cost, costIn, type Limits } from "../../Store/quotas/meters.ts"
import { Account, type Adjust } from "./account.ts"
import { type CallCost, callCost } from "./options.ts"
import { bounded, costsOf, unknownUnit } from "./rules.ts"

/** What one try is charged. It can change after the try has started, by a refund or by a report of the true cost. */
export class Charge {
  readonly limiter: object
  limits: Limits
  estimate: Cost
  /** The charge of the limiter around this one. */
  outer: Charge | undefined = undefined
  private actual: Cost | undefined = undefined
  private account: Account | undefined = undefined
  private isRefunded = false
  /** How many limiters lay between this one and the code whose report it has taken. */
  private reportDepth = Infinity

  constructor(limiter: object, limits: Limits, estimate: Cost) {
    this.limiter = limiter
    this.limits = limits
    this.estimate = estimate
  }

  /** Notes a place where the estimate is spent. The store may say so late, after this process has spent it too. */
  spentIn(adjust: Adjust, takenAt: number): void {
    this.account = new Account(adjust, takenAt, this.account)
    if (this.actual !== undefined) this.account.change(this.changes(this.estimate, this.actual))
  }

  /** Gives back what has been spent so far, for a call that will ask again. */
  undo(): void {
    this.move(this.estimate, 0)
    this.account = undefined
  }

  /** A sliding window counts a call from when it starts. This tells the window of a call that starts after its turn. */
  startLate(): void {
    const { estimate, limits } = this
    this.account?.move(
      limits.map((limit, index) => (limit.algorithm === "sliding-window" ? costIn(estimate, index) : 0))
    )
  }

  refund(): void {
    this.set(0)
    this.isRefunded = true
  }

  /** A report from a call inside this one does not replace this call's own. */
  report(cost: CallCost, depth: number): void {
    if (this.isRefunded || depth > this.reportDepth) return
    this.reportDepth = depth
    this.set(costsOf(this.limits, cost, this.actual ?? this.estimate))
  }

  private set(cost: Cost): void {
    const before = this.actual ?? this.estimate
    this.actual = cost
    this.move(before, cost)
  }

  private move(from: Cost, to: Cost): void {
    for (let each = this.account; each !== undefined; each = each.earlier) each.change(this.changes(from, to))
  }

  private changes(from: Cost, to: Cost): ReadonlyArray<number> {
    return this.limits.map((limit, index) => bounded(limit, costIn(to, index)) - bounded(limit, costIn(from, index)))
  }
}

const CurrentCharge = Context.Reference<Charge | undefined>("effect-resilience/Charge", {
  defaultValue: () => undefined
})

/** A worker that forks its own successor would otherwise build a chain without end. */
const DEEPEST = 8

const chargesAround = (innermost: Charge | undefined): Array<Charge> => {
  const charges: Array<Charge> = []
  for (let charge = innermost; charge !== undefined; charge = charge.outer) {
    // A limiter that comes twice has charged two calls, and the rest of the chain is the outer call's.
    if (charges.some(({ limiter }) => limiter === charge.limiter)) break
    charges.push(charge)
  }
  return charges
}

/** Runs `self` so that it can report its cost. */
export const charged = <A, E, R>(env: Env, self: Effect.Effect<A, E, R>, charge: Charge): Effect.Effect<A, E, R> => {
  const outer = env.getRef(CurrentCharge)
  if (outer !== undefined && chargesAround(outer).length < DEEPEST) charge.outer = outer
  return Effect.provideService(self, CurrentCharge, charge)
}

/** A number goes to the nearest limiter, and each unit to every limiter that has it. With no limiter it does nothing. */
export const reportCostIn = (env: Env, given: unknown): void => {
  const cost = callCost.read(given, "reportCost")
  const charges = chargesAround(env.getRef(CurrentCharge))
  if (charges.length > 0)
    checkUnits(
      charges.flatMap(({ limits }) => limits),
      cost,
      "reportCost"
    )
  charges.slice(0, typeof cost === "number" ? 1 : undefined).forEach((charge, depth) => charge.report(cost, depth))
}

export const checkUnits = (limits: Limits, cost: CallCost, path: string): void => {
  if (
    typeof cost === "number" ? limits.some(({ unit }) => unit === undefined) : unknownUnit(limits, cost) === undefined
  )
    return
  const known = [...new Set(limits.flatMap(({ unit }) => unit ?? []))]
  throw invalid(
    path,
    cost,
    known.length === 0 ? "a number, since no limit has a unit" : `only the units ${known.join(", ")}`
  )
}
