/** The line in which processes wait for a quota or a lease, and whose turn it is. Redis/lua/ has the same rules. */

export interface Place {
  readonly id: string
  readonly until: number
  readonly lagMs: number
  /** What it takes at its next turn: a cost for each limit, or one number of leases. */
  readonly wants: ReadonlyArray<number>
}

export type Line = ReadonlyArray<Place>

/** How long a place outlasts the time at which its process should have asked again. */
export const GRACE_MS = 1000
/** A poll for a lease renews its place only if that gains this long, so that most polls write nothing. */
export const RENEWAL_MS = 250
/** Processes past this many wait behind the line, in no order. */
export const LONGEST_LINE = 256
/** While others wait, a turn takes this much time's worth of a quota, or one call if that is more. */
export const TURN_MS = 100
export const LEAST_AHEAD_MS = 200
export const MOST_AHEAD_MS = 1000

/** How far ahead calls are booked. A process asks again when half of that is left, which outlasts a round trip. */
export const aheadFor = (lagMs: number): number => Math.min(MOST_AHEAD_MS, Math.max(LEAST_AHEAD_MS, 3 * lagMs))

export const liveIn = (line: Line, now: number): Line => line.filter(({ until }) => until > now)

/** All of the line, for a process that is not in it. */
export const aheadOf = (line: Line, id: string | undefined): Line => {
  const index = line.findIndex((place) => place.id === id)
  return index < 0 ? line : line.slice(0, index)
}

export const without = (line: Line, id: string | undefined): Line => line.filter((place) => place.id !== id)

/** Whether the `stored` place in a line for leases will do for the one that is `wanted`. */
export const standsFor = (stored: Place | undefined, wanted: Place | undefined): boolean =>
  stored === undefined || wanted === undefined
    ? stored === wanted
    : stored.wants[0] === wanted.wants[0] && wanted.until - stored.until < RENEWAL_MS

/** Keeps a process's place, or if it `wasServed` sends it to the back. */
export const withPlace = (line: Line, place: Place, wasServed: boolean): Line =>
  !wasServed && line.some(({ id }) => id === place.id)
    ? line.map((each) => (each.id === place.id ? place : each))
    : [...without(line, place.id), place].slice(0, LONGEST_LINE)

/**
 * How many of the `calls`, given as their numbers of leases, get theirs now. The free leases are split evenly among the
 * processes, in the line's order. A call that wants more than its process's share holds up those behind it.
 */
export const leasesDue = (line: Line, id: string | undefined, calls: ReadonlyArray<number>, free: number): number => {
  const share = Math.max(1, Math.ceil(free / (without(line, id).length + 1)))
  const reserved = aheadOf(line, id).reduce(
    (sum, { wants }) => sum + Math.max(id === undefined ? 1 : share, wants[0]!),
    0
  )
  const room = Math.min(free - reserved, Math.max(share, calls[0] ?? 0))
  let [count, taken] = [0, 0]
  while (count < calls.length && (taken += calls[count]!) <= room) count++
  return count
}
