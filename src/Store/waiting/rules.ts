/** What a call in a process's line does next. Times are monotonic. */
import { EPSILON } from "../../internal/time/time.ts"

/** How long a call may wait. */
export interface Patience {
  /** The end of its `maxWait`. */
  readonly giveUpAt: number
  readonly deadline: number
  /** True if the store knows when the call's turn comes, as for a quota. A wait that is too long is then refused at once. */
  readonly exact: boolean
}

export interface Hopeless {
  readonly reason: "max-wait" | "deadline"
  /** How long the call would have had to wait, if the store knows. */
  readonly wait: number | undefined
}

/** Undefined if the call may still get its turn, which the store expects at `turnAt`. */
export const hopeless = (
  { deadline, exact, giveUpAt }: Patience,
  now: number,
  turnAt: number
): Hopeless | undefined => {
  const earliest = exact ? Math.max(now, turnAt) : now
  const wait = exact ? earliest - now : undefined
  if (isOutOfTime(giveUpAt, now) || earliest > giveUpAt + EPSILON) return { reason: "max-wait", wait }
  return earliest >= deadline ? { reason: "deadline", wait } : undefined
}

export const isOutOfTime = (giveUpAt: number, now: number): boolean => now >= giveUpAt - EPSILON

/** Whether the line's first call asks the store now. A call whose turn comes just as its time is up still asks. */
export const isDue = ({ deadline, giveUpAt }: Patience, now: number, askAt: number): boolean =>
  now >= askAt - EPSILON && now <= giveUpAt + EPSILON && now < deadline

/** Where a process stands in a store's line, and since when. `ahead` is undefined if the store does not say. */
export interface Standing {
  readonly ahead: number | undefined
  readonly movedAt: number
  readonly lagMs: number
}

const LEAST_POLL_MS = 10
const POLL_SPREAD_MS = 20
const QUICKEST_POLL_MS = 1
/** The head of a line that has stood still for a time asks again after this share of that time. */
const STILL_SHARE = 0.2

/**
 * How long a process waits before it asks for a lease again. A free lease stands idle until the head of the line asks,
 * so a process asks sooner the nearer it is to the head, and the more lately the line has moved.
 */
export const pollGap = ({ ahead = Infinity, lagMs, movedAt }: Standing, now: number, random: number): number => {
  const atHead = Math.max(QUICKEST_POLL_MS, STILL_SHARE * (now - movedAt))
  return Math.min(LEAST_POLL_MS + POLL_SPREAD_MS * random, atHead + ahead * Math.max(atHead, lagMs))
}
