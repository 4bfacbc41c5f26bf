import { describe, expect, it } from "vitest"
import { BudgetAccounts } from "../../../../src/Resilience/stages/budget/accounts.ts"

const budgetOf = (terms) => {
  const accounts = new BudgetAccounts(terms)
  return {
    earn: (count, now = 0, key = "a") => {
      for (let call = 0; call < count; call++) accounts.earn(now, key, terms)
    },
    spend: (now, key) => accounts.spend(now, key, terms),
    /** Spends all there is, up to 1,000, and says how much that was. */
    drain: (now = 0, key = "a") => {
      let spent = 0
      while (spent < 1000 && accounts.spend(now, key, terms)) spent++
      return spent
    }
  }
}

it("a budget is tagged", () => expect(new BudgetAccounts({})._tag).toBe("Budget"))

describe("the allowance", () => {
  it.each([
    ["is 100 before any call", {}, 0, 100],
    ["grows by a tenth of the first tries", {}, 50, 105],
    ["follows ratio and minimum", { ratio: 0.5, minimum: 2 }, 10, 7],
    ["is rounded down", { minimum: 0 }, 19, 1],
    ["loses nothing to floating point", { ratio: 0.29, minimum: 0 }, 100, 29],
    ["can be nothing", { ratio: 0, minimum: 0 }, 100, 0]
  ])("%s", (_, terms, firstTries, repeats) => {
    const budget = budgetOf(terms)
    budget.earn(firstTries)
    expect(budget.drain()).toBe(repeats)
  })

  it("a refused repeat costs nothing", () => {
    const budget = budgetOf({ ratio: 1, minimum: 0 })
    const before = budget.drain()
    budget.earn(1)
    expect([before, budget.drain()]).toEqual([0, 1])
  })
})

describe("the window", () => {
  it.each([
    ["a repeat counts for 10 s, even one from the end of a bucket", {}, 499, 10_499, 0],
    ["so does one from the next bucket", {}, 501, 10_501, 0],
    ["it counts for at most a twentieth longer", {}, 0, 10_500, 3],
    ["a given window holds it as long", { window: 1000 }, 49, 1049, 0],
    ["and lets it go as soon", { window: 1000 }, 0, 1050, 3]
  ])("%s", (_, terms, spentAt, now, repeats) => {
    const budget = budgetOf({ ratio: 0, minimum: 3, ...terms })
    budget.earn(1)
    budget.drain(spentAt)
    expect(budget.drain(now)).toBe(repeats)
  })

  it("what was earned lapses too", () => {
    const budget = budgetOf({ ratio: 1, minimum: 0 })
    budget.earn(5)
    budget.earn(2, 5000)
    expect(budget.drain(10_500)).toBe(2)
  })
})

describe("keys", () => {
  it.each([
    ["share one budget", {}, [3, 0]],
    ["also with perKey: false", { perKey: false }, [3, 0]],
    ["have one each with perKey", { perKey: true }, [1, 3]]
  ])("%s", (_, terms, repeats) => {
    const budget = budgetOf({ ratio: 1, minimum: 1, ...terms })
    budget.earn(2, 0, "a")
    expect([budget.drain(0, "b"), budget.drain(0, "a")]).toEqual(repeats)
  })

  it("a new key does not wipe what another has spent", () => {
    const budget = budgetOf({ minimum: 1, perKey: true })
    expect(["a", "b", "a"].map((key) => budget.drain(0, key))).toEqual([1, 1, 0])
  })

  it("idle keys are dropped as new ones arrive", () => {
    const accounts: any = new BudgetAccounts({})
    accounts.earn(0, "idle", { perKey: true })
    accounts.earn(10_500, "new", { perKey: true })
    expect([...accounts.table.entries.keys()]).toEqual(["new"])
  })

  it("past 100,000 keys, a new one replaces a key with no repeats in the window, or gets no repeats", () => {
    const budget = budgetOf({ minimum: 1, perKey: true })
    budget.earn(1, 0, "only earned")
    for (let key = 1; key < 100_000; key++) budget.spend(0, String(key))
    const replacing = budget.drain(0, "new")
    budget.earn(1, 0, "one too many")
    expect([replacing, budget.drain(0, "one too many"), budget.drain(10_500, "later")]).toEqual([1, 0, 1])
  }, 60_000)
})
