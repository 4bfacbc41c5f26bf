import { KeyTable, DEFAULT_MAX_KEYS } from "../../../internal/collections/keyTable.ts"
import type { Env } from "../../../internal/platform/env.ts"
import { nowOf } from "../../../internal/time/time.ts"
import type { EjectionReason } from "../../../Telemetry/Event.ts"
import { hubOf, type StageHealth } from "../../../Telemetry/hub.ts"
import { KeyRecord } from "./rules.ts"

/** A key that no call has named for this long is forgotten. */
const IDLE_MS = 60_000
const MOST_REPORTED = 20

/** Holds what one policy's calls have seen of their `keys`, and ejects the outliers. */
export class Router {
  private readonly name: string
  private readonly table = new KeyTable<KeyRecord>(
    ({ busyUntil, running, usedAt }, now, needsRoom) =>
      running === 0 && (needsRoom || now > Math.max(busyUntil, usedAt + IDLE_MS))
  )

  constructor(name: string) {
    this.name = name
  }

  recordOf(key: string, env: Env): KeyRecord {
    const now = nowOf(env)
    const record =
      this.table.entries.get(key) ??
      this.table.add(key, now, DEFAULT_MAX_KEYS, (_, own) => new KeyRecord(own)) ??
      new KeyRecord(key)
    record.usedAt = now
    if (record.isOverdue(now)) this.restore(record, env)
    return record
  }

  eject(record: KeyRecord, reason: EjectionReason, peers: ReadonlyArray<KeyRecord>, env: Env): void {
    if (record.eject(nowOf(env), reason, peers))
      hubOf(env)?.emit(env, { _tag: "KeyEjected", name: this.name, key: record.key, reason })
  }

  restore(record: KeyRecord, env: Env): void {
    record.restore()
    hubOf(env)?.emit(env, { _tag: "KeyRestored", name: this.name, key: record.key })
  }

  health(env: Env): StageHealth {
    const now = nowOf(env)
    const out = [...this.table.entries.values()].filter(({ ejection, usedAt }) => ejection && now <= usedAt + IDLE_MS)
    const ejectedKeys = out
      .slice(0, MOST_REPORTED)
      .map(({ ejection, key }) => ({ key, reason: ejection!.reason, trialInMs: Math.max(0, ejection!.trialAt - now) }))
    return { degraded: out.length > 0, report: { keys: this.table.entries.size, ejected: out.length, ejectedKeys } }
  }
}
