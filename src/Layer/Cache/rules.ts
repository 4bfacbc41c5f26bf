/** The cache's decisions. `staleFor` is the time since an entry stopped being fresh: negative while it is. */
import { isRejection } from "../../internal/call/outcome.ts"
import { isOneShot } from "../../internal/call/thenable.ts"
import type { Settings } from "./options.ts"

type Windows = Pick<Settings, "staleWhileRevalidate" | "staleIfError">

/** `ok` is false for a kept error, which is never served stale. `"stale"` also starts a background refresh. */
export const onRead = (ok: boolean, staleFor: number, { staleWhileRevalidate }: Windows): "hit" | "stale" | "miss" => {
  if (staleFor < 0) return "hit"
  return ok && staleFor < staleWhileRevalidate ? "stale" : "miss"
}

/** Whether the entry may stand in for a call that has failed. */
export const coversFailure = (ok: boolean, staleFor: number, { staleIfError }: Windows): boolean =>
  ok && staleFor < staleIfError

/** How long a new entry is fresh, and how long it is of any use. */
export interface Lifetime {
  readonly freshMs: number
  readonly keepMs: number
}

/** `random` is asked only if there is jitter. */
export const lifetimeOf = (
  ok: boolean,
  ttl: number,
  { staleIfError, staleWhileRevalidate, ttlJitter }: Windows & Pick<Settings, "ttlJitter">,
  random: () => number
): Lifetime => {
  const freshMs = ttl * (ttlJitter === 0 ? 1 : 1 - ttlJitter * random())
  return { freshMs, keepMs: freshMs + (ok ? Math.max(staleIfError, staleWhileRevalidate) : 0) }
}

type Predicate = (outcome: unknown) => boolean

/**
 * What a load's outcome does to the key's entry. After `"failed"` the old entry stays. `isFailure` is what the other
 * stages say of a result. Our own rejections are never kept, and neither is a result that reading spends.
 */
export const fateOf = (
  ok: boolean,
  value: unknown,
  judges: {
    readonly keepError?: Predicate | undefined
    readonly keepResult?: Predicate | undefined
    readonly isFailure: Predicate
  }
): "kept" | "removed" | "failed" => {
  if (!ok) return !isRejection(value) && judges.keepError?.(value) === true ? "kept" : "failed"
  const isChosen = isOneShot(value) ? false : judges.keepResult?.(value)
  if (isChosen !== true && judges.isFailure(value)) return "failed"
  return isChosen === false ? "removed" : "kept"
}

const MIN_REFRESH_MS = 10_000
const MAX_REFRESH_MS = 300_000

/** How long a background refresh may run with no caller: until its stale result expires, within bounds. */
export const refreshTimeOf = (staleFor: number, window: number): number =>
  Math.min(MAX_REFRESH_MS, Math.max(MIN_REFRESH_MS, window - staleFor))

export const LONGEST_PAUSE_MS = 5000

/** How long no background refresh starts, after this many have failed in a row. One failure may be a blip. */
export const pauseAfter = (failures: number): number =>
  failures < 2 ? 0 : Math.min(LONGEST_PAUSE_MS, 250 * 2 ** (failures - 2))

/** The last moment at which a stale result can still reach a caller who has a deadline. */
export const lastMomentBefore = (deadline: number, now: number): number =>
  deadline - Math.min(25, (deadline - now) / 10)
