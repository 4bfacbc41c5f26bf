/** Decisions a second with 64 concurrent callers, beside rate-limiter-flexible, on the same Redis and client. */
import { Resilience } from "effect-resilience"
import { RedisStoreLayer } from "effect-resilience/redis"
import { Redis } from "ioredis"
import { RateLimiterRedis } from "rate-limiter-flexible"
import { createClient } from "redis"
import { startRedis } from "../scripts/redis-server.ts"
import { slowLink } from "../scripts/slow-link.ts"
import { printLinks } from "./redisLinks.ts"
import { median, printRows, type Row, whole } from "./table.ts"

const CALLERS = 64

const rate = async (decisions: number, decide: (key: string) => Promise<unknown>): Promise<number> => {
  const start = performance.now()
  await Promise.all(
    Array.from({ length: CALLERS }, async (_, caller) => {
      for (let i = 0; i < decisions; i++) await decide(`user-${caller}`)
    })
  )
  return (CALLERS * decisions * 1000) / (performance.now() - start)
}

const server = await startRedis()
const ioredis = new Redis(server.port, "127.0.0.1")
const nodeRedis = await createClient({ socket: { host: "127.0.0.1", port: server.port } }).connect()
const link = await slowLink(server.port, 10)
const distant = new Redis(link.port, "127.0.0.1")
const rows: Array<Row> = []

for (const [library, client, decisions] of [
  ["ioredis", ioredis, 300],
  ["node-redis", nodeRedis, 300],
  ["ioredis at 10 ms", distant, 10]
] as const) {
  for (const algorithm of ["token-bucket", "fixed-window"] as const) {
    const rateLimit = { algorithm, limit: 1e9, per: "1 day", shared: true, onStoreError: "fail" } as const
    const ours = Resilience.toPromise({ rateLimit }, { layer: RedisStoreLayer({ client, commandTimeout: "10s" }) })
    const theirs = new RateLimiterRedis({
      storeClient: client,
      points: 1e9,
      duration: 86_400,
      useRedisPackage: client === nodeRedis
    })
    const rounds: Array<readonly [number, number]> = []
    for (let round = 0; round < 33; round++)
      rounds.push([
        await rate(decisions, (key) => ours.execute(() => 1, { key })),
        await rate(decisions, (key) => theirs.consume(key))
      ])
    const mine = median(rounds.slice(2).map(([ourRate]) => ourRate))
    const other = median(rounds.slice(2).map(([, theirRate]) => theirRate))
    rows.push({
      what: `Shared ${algorithm}, ${library}`,
      ours: `${whole(mine)}/s`,
      peer: "rate-limiter-flexible",
      theirs: `${whole(other)}/s`,
      ratio: mine / other,
      target: 0.9
    })
    await ours.dispose()
  }
}
const [first, second] = [ioredis, nodeRedis].map((client) =>
  Resilience.toPromise({ circuitBreaker: { shared: true } }, { layer: RedisStoreLayer({ client }) })
)
await second!.circuitBreaker.state()
let slowest = 0
for (let change = 0; change < 20; change++) {
  const heard = Promise.withResolvers<unknown>()
  const stop = second!.onEvent(heard.resolve)
  const start = performance.now()
  await (change % 2 === 0 ? first!.circuitBreaker.open() : first!.circuitBreaker.reset())
  await heard.promise
  stop()
  slowest = Math.max(slowest, performance.now() - start)
}
console.log(`The slowest of 20 changes to a circuit reached another client in ${whole(slowest)} ms.`)
await Promise.all([first!.dispose(), second!.dispose()])
ioredis.disconnect()
nodeRedis.destroy()
distant.disconnect()
link.close()
printRows(rows)
await printLinks(server.port)
await server.stop()
