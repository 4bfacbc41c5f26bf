import { KeyTable } from "../../internal/collections/keyTable.ts"
import { LONGEST_KEY } from "../../internal/text/text.ts"
import type { QuotaLimit, QuotaReply } from "../../Store/index.ts"
import * as Meters from "../../Store/quotas/meters.ts"

interface KnownQuota {
  reply: QuotaReply
  limits: ReadonlyArray<QuotaLimit>
  at: number
}

/** A bucket with a high rate is soon unspent again. Its key would be dropped and added at every call. */
const LEAST_KEEP_MS = 1000

/** The store's last word on each key, for this process to go on from if the store fails. */
export class LastKnown {
  private readonly table = new KeyTable<KnownQuota>(
    ({ at, reply }, now, needsRoom) =>
      (needsRoom || now - at >= LEAST_KEEP_MS) &&
      now - at >= Math.max(reply.pausedForMs, ...reply.limits.map((each) => each.resetAfterMs))
  )

  /** Those that it holds whole. */
  get keys(): ReadonlyArray<string> {
    return [...this.table.entries.keys()].filter((key) => key.length <= LONGEST_KEY)
  }

  note(key: string, reply: QuotaReply, limits: ReadonlyArray<QuotaLimit>, at: number, maxKeys: number): void {
    const known = this.table.entries.get(key)
    if (known === undefined) {
      this.table.add(key, at, maxKeys, () => ({ reply, limits, at }))
      return
    }
    known.reply = reply
    known.limits = limits
    known.at = at
  }

  isPaused(key: string, now: number): boolean {
    const known = this.table.entries.get(key)
    return known !== undefined && now < known.at + known.reply.pausedForMs
  }

  /** Gives each word once. */
  take(
    key: string,
    limits: ReadonlyArray<QuotaLimit>,
    now: number
  ): { readonly meter: Meters.Meter; readonly pausedForMs: number } | undefined {
    const known = this.table.entries.get(key)
    if (known === undefined) return undefined
    this.table.entries.delete(key)
    const meter = Meters.fromUsage(known.reply.limits, known.limits, known.at)
    return {
      meter: Meters.migrate(meter, known.limits, limits, now),
      pausedForMs: known.at + known.reply.pausedForMs - now
    }
  }
}
