/** One process in turmoil. It calls the built library without a pause, and logs each call that is let in. */
import { appendFileSync } from "node:fs"
import { setTimeout as sleep } from "node:timers/promises"
import { Resilience } from "effect-resilience"
import { RedisStoreLayer } from "effect-resilience/redis"
import { SqlStoreLayer } from "effect-resilience/sql"
import { type Call, type Kind, LIMIT, now, PER, PERMITS, TTL } from "./checks.ts"

const [driver, where, log] = process.argv.slice(2) as [string, string, string]
const commandTimeout = 500
const postgres = { host: "127.0.0.1", port: Number(where), database: "postgres" }
const onSql = (client) => SqlStoreLayer({ client, commandTimeout })
const onRedis = async () => {
  const { client } = await (await import("../Redis/support.ts")).connect(driver, [Number(where)])
  return RedisStoreLayer({ client, commandTimeout })
}
const layer = await {
  redis: onRedis,
  ioredis: onRedis,
  pg: async () => {
    const { Pool } = await import("pg")
    return onSql(new Pool({ ...postgres, user: "postgres", connectionTimeoutMillis: 2000 }).on("error", () => {}))
  },
  "@effect/sql-pg": async () => {
    const [{ PgClient }, { Layer, ManagedRuntime }] = await Promise.all([import("@effect/sql-pg"), import("effect")])
    const context = await ManagedRuntime.make(PgClient.layer({ ...postgres, username: "postgres" })).context()
    return Layer.provide(SqlStoreLayer({ commandTimeout }), Layer.succeedContext(context))
  },
  "node:sqlite": async () => onSql(new (await import("node:sqlite")).DatabaseSync(where)),
  "better-sqlite3": async () => onSql(new (await import("better-sqlite3")).default(where))
}[driver]!()

/** The event does not say which call has lost its lease, so it casts doubt on all of this process's. */
const losses = { lock: 0, bulkhead: 0 }
const onEvent = (event) => event._tag === "LeaseLost" && losses[event.stage]++
const policyOf = (spec): any => Resilience.toPromise(spec, { layer, onEvent })
const shared = { shared: true, onStoreError: "fail" }
const rateLimit = { ...shared, algorithm: "sliding-window", limit: LIMIT, per: PER }
const policies = {
  lock: policyOf({ name: "lock", lock: { shared: true, ttl: TTL } }),
  bulkhead: policyOf({ name: "bulkhead", bulkhead: { ...shared, concurrency: PERMITS, queue: 10, ttl: TTL } }),
  limit: policyOf({ name: "limit", rateLimit }),
  "queued limit": policyOf({ name: "queued", rateLimit: { ...rateLimit, maxWait: "5s" } })
}

const write = (call: Call) => (appendFileSync(log, `${JSON.stringify(call)}\n`), call)

/**
 * Works in steps, so that some are left after a stop, and gives the last time at which the lease could be trusted.
 * A timer that ends a lease may be due and not have run, so a time counts only once two later timers have.
 */
const hold = async (steps, isLost) => {
  const times: Array<number> = []
  while (!isLost() && times.length < steps) {
    times.push(now())
    await sleep(5)
  }
  return times.at(-3) ?? 0
}

let [calls, isResting] = [0, false]
let served = new Set<Kind>()

const loop = async (kind: Kind) => {
  while (!isResting) {
    const [asked, lossesBefore, servedSince, number] = [now(), losses[kind], served, ++calls]
    const hasLost = () => losses[kind] > lossesBefore
    const work = async ({ fencingToken: token, signal }) => {
      const call = write({ id: `${process.pid}-${number}`, kind, asked, start: now(), token })
      if (!(kind in losses)) return call
      if (kind === "lock") process.send!("locked")
      // A few outlast the ttl, and so must be renewed.
      const trusted = await hold(number % 40 === 0 ? TTL / 4 : 8, kind === "lock" ? () => signal.aborted : hasLost)
      return write({ ...call, trusted, end: now() })
    }
    await policies[kind].execute(work).then(
      (call: Call) => {
        servedSince.add(kind)
        if (call.end !== undefined && !hasLost()) write({ ...call, trusted: call.end })
      },
      (error) => {
        if (!["LockError", "RateLimitError", "StoreError"].includes(error._tag)) throw error
        return sleep(20)
      }
    )
  }
}
const loops = (["lock", "bulkhead", "bulkhead", "limit", "queued limit", "queued limit"] as const).map(loop)

/** Each is answered once it has come true. */
const requests = {
  /** The limit without a queue promises no process a turn. */
  serve: async () => {
    served = new Set()
    while (!(["lock", "bulkhead", "queued limit"] as const).every((kind) => served.has(kind))) await sleep(10)
  },
  rest: () => ((isResting = true), Promise.all(loops)),
  fill: async () => {
    let [inside, isFull] = [0, false]
    const stay = async () => {
      isFull ||= ++inside === PERMITS
      while (!isFull) await sleep(5)
    }
    const enter = () => policies.bulkhead.execute(stay).catch(() => sleep(20).then(enter))
    await Promise.all(Array.from({ length: PERMITS }, enter))
  }
}
process.on("message", async (request: string) => (await requests[request](), process.send!(request)))
process.on("disconnect", () => process.exit())
process.send!("start")
