/** The cache's decisions. `staleFor` is the time since an entry stopped being fresh: negative while it is. */
import { isRejection } from "../../internal/call/outcome.ts"
import { isOneShot } from "../../internal/call/thenable.ts"
import type { CacheCall, Settings } from "./options.ts"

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
  settings: Windows & Pick<Settings, "ttl" | "errorTtl" | "ttlJitter">,
  random: () => number
): Lifetime => {
  const { errorTtl, staleIfError, staleWhileRevalidate, ttl, ttlJitter } = settings
  const freshMs = (ok ? ttl : errorTtl) * (ttlJitter === 0 ? 1 : 1 - ttlJitter * random())
  return { freshMs, keepMs: freshMs + (ok ? Math.max(staleIfError, staleWhileRevalidate) : 0) }
}

/** Results are kept unless `keepResult` says no. Errors are kept only if `keepError` says so, and never our own rejections. */
export const isKept = (ok: boolean, value: unknown, call: Omit<CacheCall, "key">): boolean => {
  const { keepError = call.when, keepResult = call.whenResult } = call
  if (!ok) return !isRejection(value) && Boolean(keepError?.(value))
  return !isOneShot(value) && (keepResult === undefined || Boolean(keepResult(value)))
}

const MIN_REFRESH_MS = 10_000
const MAX_REFRESH_MS = 300_000

/** How long a background refresh may run with no caller: until its stale result expires, within bounds. */
export const refreshTimeOf = (staleFor: number, { staleWhileRevalidate }: Windows): number =>
  Math.min(MAX_REFRESH_MS, Math.max(MIN_REFRESH_MS, staleWhileRevalidate - staleFor))
