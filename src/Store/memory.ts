import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { KeyTable } from "../internal/keyTable.ts"
import { monotonic } from "../internal/time.ts"
import {
  type CircuitUpdate,
  type LeaseId,
  type QuotaLimit,
  Store,
  type StoreId,
  type StoreService,
  type Versioned
} from "./index.ts"
import * as Meters from "./meters.ts"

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
  const quotas = new Expiry<
    Expiring & { meter: Meters.Meter; limits: ReadonlyArray<QuotaLimit>; pausedUntil: number }
  >()
  const leases = new Expiry<Expiring & { readonly holders: Map<string, number> }>()
  const entries = new Expiry<Expiring & Versioned>()
  const circuits = new Expiry<Expiring & Versioned & StoreId>()
  const watchers = new Set<{ readonly name: string; readonly listener: (update: CircuitUpdate) => void }>()
  let counter = 0

  const atomically = <A>(f: (now: number) => A): Effect.Effect<A> => Effect.sync(() => f(monotonic(clock)))
  const leaseKey = (id: LeaseId): string => `${id.stage}${idOf(id)}`

  return {
    quota: (id, limits, action) =>
      atomically((now) => {
        const quota =
          (action._tag === "Reset" ? undefined : quotas.live(idOf(id), now)) ??
          quotas.put(idOf(id), now, { until: now, meter: Meters.make(limits, now), limits, pausedUntil: now })
        if (quota.limits !== limits) quota.meter = Meters.migrate(quota.meter, quota.limits, limits, now)
        quota.limits = limits
        if (action._tag === "Pause") quota.pausedUntil = Math.max(quota.pausedUntil, now + action.forMs)
        if (action._tag === "Refund") Meters.refund(quota.meter, limits, now, action.cost, action.takenAt)
        const pausedForMs = Math.max(0, quota.pausedUntil - now)
        const asks = action._tag === "Take" || action._tag === "Check"
        const waitMs = asks ? Math.max(pausedForMs, Meters.wait(quota.meter, limits, now, action.cost)) : 0
        if (action._tag === "Take" && waitMs === 0) Meters.spend(quota.meter, limits, now, action.cost)
        const usage = Meters.usage(quota.meter, limits, now)
        quota.until = now + Math.max(pausedForMs, ...usage.map((each) => each.resetAfterMs))
        return { now, waitMs, pausedForMs, limits: usage }
      }),
    acquire: (id, limit, ttlMs) =>
      atomically((now) => {
        const lease =
          leases.live(leaseKey(id), now) ?? leases.put(leaseKey(id), now, { until: now, holders: new Map() })
        for (const [holder, until] of lease.holders)
          if (until <= now || holder === id.holder) lease.holders.delete(holder)
        if (lease.holders.size >= limit) return { fencingToken: undefined, held: lease.holders.size }
        lease.holders.set(id.holder, now + ttlMs)
        lease.until = Math.max(lease.until, now + ttlMs)
        return { fencingToken: ++counter, held: lease.holders.size }
      }),
    renew: (id, ttlMs) =>
      atomically((now) => {
        const lease = leases.live(leaseKey(id), now)
        if (lease === undefined || (lease.holders.get(id.holder) ?? now) <= now) return false
        lease.holders.set(id.holder, now + ttlMs)
        lease.until = Math.max(lease.until, now + ttlMs)
        return true
      }),
    release: (id) =>
      Effect.sync(() => {
        const holders = leases.entries.get(leaseKey(id))?.holders
        if (holders?.delete(id.holder) === true && holders.size === 0) leases.entries.delete(leaseKey(id))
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

/** A `Store` in this process's memory, for running `shared: true` policies in tests and in development. */
export const MemoryStoreLayer: Layer.Layer<Store> = Layer.effect(Store, Effect.map(Clock.Clock, makeMemoryStore))
