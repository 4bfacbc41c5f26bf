/** One key's leases in a store, and each operation on them. Redis/lua/leases.ts has the same rules. */
import type { LeaseTurnReply, Turn } from "../index.ts"
import { aheadOf, GRACE_MS, leasesDue, type Line, liveIn, standsFor, without, withPlace } from "../waiting/line.ts"

export interface SavedLeases {
  readonly until: number
  /** Each holder, and when its lease lapses. */
  readonly holders: ReadonlyArray<readonly [string, number]>
  readonly line: Line
}

export type Grant = LeaseTurnReply & { readonly held: number }

/** `acquire`, as a turn. */
export const alone = (holder: string): Turn<ReadonlyArray<string>> => ({
  place: undefined,
  calls: [[holder]],
  lagMs: 0
})

export class Leases {
  /** When it holds nothing any more. */
  until: number
  /** Whether more than the passing of time has changed it. If not, a store need not write it back. */
  isChanged = false
  private readonly holders: Map<string, number>
  private line: Line

  constructor({ holders, line, until }: SavedLeases = { until: -Infinity, holders: [], line: [] }) {
    this.until = until
    this.holders = new Map(holders)
    this.line = line
  }

  get isEmpty(): boolean {
    return this.holders.size + this.line.length === 0
  }

  toJSON(): SavedLeases {
    return { until: this.until, holders: [...this.holders], line: this.line }
  }

  grant(
    limit: number,
    ttlMs: number,
    { calls, lagMs, place }: Turn<ReadonlyArray<string>>,
    now: number,
    nextToken: () => number
  ): Grant {
    const { holders } = this
    for (const [holder, until] of holders) if (until <= now) holders.delete(holder)
    for (const holder of calls.flat()) if (holders.delete(holder)) this.isChanged = true
    const line = liveIn(this.line, now)
    const count = leasesDue(
      line,
      place,
      calls.map(({ length }) => length),
      limit - holders.size
    )
    const served = calls.slice(0, count)
    for (const holder of served.flat()) holders.set(holder, now + ttlMs)
    const [rivals, next, until] = [without(line, place), calls[count], now + lagMs + GRACE_MS]
    const own = line.find(({ id }) => id === place)
    const wanted =
      place === undefined || next === undefined ? undefined : { id: place, until, lagMs, wants: [next.length] }
    this.line = line
    if (count > 0 || !standsFor(own, wanted)) {
      this.line = wanted === undefined ? rivals : withPlace(line, wanted, count > 0)
      this.isChanged = true
    }
    this.until = Math.max(this.until, count > 0 ? now + ttlMs : now, this.line.length > 0 ? until : now)
    return {
      fencingTokens: served.map(nextToken),
      rivals: rivals.length,
      ahead: aheadOf(this.line, place).length,
      rivalLagMs: Math.max(0, ...rivals.map((rival) => rival.lagMs)),
      held: holders.size
    }
  }

  renew(holder: string, ttlMs: number, now: number): boolean {
    if ((this.holders.get(holder) ?? now) <= now) return false
    this.holders.set(holder, now + ttlMs)
    this.until = Math.max(this.until, now + ttlMs)
    return (this.isChanged = true)
  }

  /** It always counts as a change, so that a grant which is still on its way to the store cannot land after it. */
  release(holder: string): void {
    this.holders.delete(holder)
    this.isChanged = true
  }
}
