import { priorities } from "../../internal/priority.ts"
import type { Settings } from "./options.ts"

// The window has a column of requests for each priority, then one of accepts.
export const ACCEPTS = priorities.length

export const requestsBelow = (totals: ReadonlyArray<number>, rank: number): number => {
  let sum = 0
  for (let lower = 0; lower < rank; lower++) sum += totals[lower]!
  return sum
}

export const excessOf = (totals: ReadonlyArray<number>, settings: Settings): number => {
  const requests = requestsBelow(totals, ACCEPTS)
  return requests < settings.minimumCalls ? 0 : Math.max(0, requests - settings.multiplier * totals[ACCEPTS]!)
}

/** The excess is taken from the lowest priorities first. The chance stays below 1, so that each can see a recovery. */
export const chanceOf = (totals: ReadonlyArray<number>, settings: Settings, rank: number): number =>
  Math.min(totals[rank]!, excessOf(totals, settings) - requestsBelow(totals, rank)) / (totals[rank]! + 1)
