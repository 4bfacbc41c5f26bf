import type * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { KeyTable } from "../internal/collections/keyTable.ts"
import { monotonic } from "../internal/time/time.ts"
import type { CircuitUpdate, LeaseId, QuotaLimit, StoreId, StoreService, Turn, Versioned } from "./index.ts"
import { alone, type Grant, Leases } from "./leases/leases.ts"
import { Quota } from "./quotas/quota.ts"

interface Expiring {
  until: number
}

/** Entries that vanish at `until`. The policies in front of a store bound its keys. */
class Expiry<T extends Expiring> extends KeyTable<T> {
  constructor() {
    super((entry, now) => entry.until <= now)
  }

  live(key: string, now: number): T | undefined {
    const entry = this.entries.get(key)
    return entry !== undefined && entry.until > now ? entry : undefined
  }

  put(key: string, now: number, entry: T): T {
    this.makeRoom(now, Infinity)
    this.entries.set(key, entry)
    return entry
  }
}

const idOf = ({ key, name }: StoreId): string => `${name.length}:${name}${key}`

export const makeMemoryStore = (clock: Clock.Clock): StoreService => {
  const quotas = new Expiry<Quota>()
  const leases = new Expiry<Leases>()
  const entries = new Expiry<Expiring & Versioned>()
  const circuits = new Expiry<Expiring & Versioned & StoreId>()
  const watchers = new Set<{ readonly name: string; readonly listener: (update: CircuitUpdate) => void }>()
  let counter = 0

  const atomically = <A>(f: (now: number) => A): Effect.Effect<A> => Effect.sync(() => f(monotonic(clock)))
  const leaseKey = (id: Omit<LeaseId, "holder">): string => `${id.stage}${idOf(id)}`

  const quotaOf = (id: StoreId, limits: ReadonlyArray<QuotaLimit>, now: number, afresh: boolean = false): Quota =>
    (afresh ? undefined : quotas.live(idOf(id), now)) ?? quotas.put(idOf(id), now, new Quota(limits, now))

  const grant = (
    id: Omit<LeaseId, "holder">,
    limit: number,
    ttlMs: number,
    turn: Turn<ReadonlyArray<string>>,
    now: number
  ): Grant =>
    (leases.live(leaseKey(id), now) ?? leases.put(leaseKey(id), now, new Leases())).grant(
      limit,
      ttlMs,
      turn,
      now,
      () => ++counter
    )

  return {
    quota: (id, limits, action) =>
      atomically((now) => quotaOf(id, limits, now, action._tag === "Reset").act(limits, action, now)),
    takeTurn: (id, limits, turn) => atomically((now) => quotaOf(id, limits, now).takeTurn(limits, turn, now)),
    adjust: (id, limits, changes, takenAt) =>
      atomically((now) => quotaOf(id, limits, now).adjust(limits, changes, takenAt, now)),
    acquire: (id, limit, ttlMs) =>
      atomically((now) => {
        const { fencingTokens, held } = grant(id, limit, ttlMs, alone(id.holder), now)
        return { fencingToken: fencingTokens[0], held }
      }),
    acquireTurn: (id, limit, ttlMs, turn) => atomically((now) => grant(id, limit, ttlMs, turn, now)),
    renew: (id, ttlMs) => atomically((now) => leases.live(leaseKey(id), now)?.renew(id.holder, ttlMs, now) ?? false),
    release: (id) =>
      Effect.sync(() => {
        const own = leases.entries.get(leaseKey(id))
        own?.release(id.holder)
        if (own?.isEmpty === true) leases.entries.delete(leaseKey(id))
      }),
    readEntry: (id) =>
      atomically((now) => {
        const entry = entries.live(idOf(id), now)
        return { version: entry?.version ?? 0, value: entry?.value }
      }),
    writeEntry: (id, value, keepMs, basedOn) =>
      atomically((now) => {
        if ((entries.live(idOf(id), now)?.version ?? 0) > basedOn) return false
        entries.put(idOf(id), now, { until: now + keepMs, version: ++counter, value })
        return true
      }),
    writeCircuit: (id, value, keepMs, basedOn) =>
      atomically((now) => {
        const stored = circuits.live(idOf(id), now)
        if (stored !== undefined && stored.version > basedOn) {
          return { written: false, now, version: stored.version, value: stored.value }
        }
        const { version } = circuits.put(idOf(id), now, { ...id, until: now + keepMs, version: ++counter, value })
        for (const { listener, name } of watchers) {
          if (name === id.name) listener({ now, circuits: [{ key: id.key, version, value }] })
        }
        return { written: true, now, version, value }
      }),
    watchCircuits: (name, listener) => {
      const now = monotonic(clock)
      const watcher = { name, listener }
      watchers.add(watcher)
      const live = [...circuits.entries.values()].filter((circuit) => circuit.name === name && circuit.until > now)
      listener({ now, circuits: live.map(({ key, value, version }) => ({ key, value, version })) })
      return () => void watchers.delete(watcher)
    }
  }
}
