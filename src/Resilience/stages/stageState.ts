import * as Clock from "effect/Clock"
import type { Env } from "../../internal/platform/env.ts"
import { invalid } from "../../internal/options/invalid.ts"
import { MAX_NAMES } from "../../internal/collections/keyTable.ts"

/** Finds or makes a piece of a stage's state, such as a retry budget. `slot` says which piece. */
export type StageState = <T>(env: Env, slot: string, make: () => T) => T

const slotIn = <T>(slots: Map<string, unknown>, slot: string, make: () => T): T => {
  if (!slots.has(slot)) {
    // Slots are named after options, which reconfiguring can change without end.
    if (slots.size >= 32) slots.delete(slots.keys().next().value!)
    slots.set(slot, make())
  }
  return slots.get(slot) as T
}

const byClock = new WeakMap<Clock.Clock, Map<string, Map<string, unknown>>>()

/**
 * State for combinators that have no layer. They are built anew for each call, so it is found by the policy's name. Each
 * clock has its own, which keeps tests and simulations apart.
 */
export const stateByName =
  (name: string): StageState =>
  (env, slot, make) => {
    const clock = env.getRef(Clock.Clock)
    let named = byClock.get(clock)
    if (named === undefined) byClock.set(clock, (named = new Map()))
    if (!named.has(name)) {
      if (named.size >= MAX_NAMES) throw invalid("name", name, `at most ${MAX_NAMES} different names`)
      named.set(name, new Map())
    }
    return slotIn(named.get(name)!, slot, make)
  }

export const ownState = (): StageState => {
  const slots = new Map<string, unknown>()
  return (_, slot, make) => slotIn(slots, slot, make)
}
