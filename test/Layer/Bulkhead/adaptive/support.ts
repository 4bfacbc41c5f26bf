/** Limits in known states. Mutation testing loads this for each change, so it imports nothing else. */
import { AdaptiveLimit } from "../../../../src/Layer/Bulkhead/adaptive/limit.ts"

export const unbounded = { minConcurrency: 1, maxConcurrency: 10_000 }

export const tick = (limit, now, rest = {}) =>
  limit.advance({ now, wall: now, running: 0, queued: 0, longestWait: 0, random: () => 0, ...rest })

export const cold = (bounds = {}) => {
  const limit = new AdaptiveLimit({ ...unbounded, ...bounds })
  tick(limit, 0)
  return limit
}

/** `count` calls start at `at`, each with `load` in flight, and end `ran` later. */
export const calls = (limit, { at = 0, count = 1, load = 10, ran = 100, signal = "served" }) => {
  const sent = Array.from({ length: count }, () => limit.start(at, load))
  for (const one of sent) limit.end(one, at + ran, signal, ran)
  return limit
}

/** Has seen ten calls with ten in flight. At 100 ms, its limit is 60, and would be 16 in overload. */
export const warm = (ran = 100, bounds = {}) => calls(cold(bounds), { count: 10, ran })

/** Has served 100 calls in each 100 ms until 2000. */
export const busy = (bounds = {}) => {
  const limit = cold(bounds)
  for (let at = 0; at < 2000; at += 100) calls(limit, { at, count: 100, load: 100 })
  return limit
}

/** Has had proof of overload at `at`. */
export const strained = (limit, at) => {
  limit.strained(at)
  return limit
}

/** Its load has doubled and its latency has risen to `ran` by 1000, which proves nothing. */
export const slowed = (ran = 400) => calls(warm(), { at: 1000 - ran, count: 300, load: 20, ran })

/** Its calls of 100 ms have been refused until 1000. */
export const down = (bounds = {}) => calls(warm(100, bounds), { at: 1000, count: 100, ran: 0, signal: "refused" })

export const isHeldAt = (limit, now, rest = {}) => {
  tick(limit, now, rest)
  return limit.opensAt(now, 0) > now
}

/** Overload is proved at 100, and the lone probe that follows measures one call, or none. It is over at 700. */
export const loneProbe = (limit, ran?: number) => {
  limit.strained(100)
  tick(limit, 100)
  tick(limit, 180)
  if (ran !== undefined) calls(limit, { at: 300, ran })
  tick(limit, 700)
  return limit
}

/** The probe of the slot that begins at `at` measures four calls. It is over a second later. */
export const slotProbe = (limit, at, ran, signal = "served") => {
  tick(limit, at, { longestWait: 1000 })
  tick(limit, at + 320)
  calls(limit, { at: at + 500, count: 4, ran, signal })
  tick(limit, at + 1000)
  return limit
}
