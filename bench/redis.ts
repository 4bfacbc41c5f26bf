/** Decisions a second with 64 concurrent callers, beside rate-limiter-flexible and our first release, on the same Redis and client. */
import { Resilience } from "effect-resilience"
import { RedisStoreLayer } from "effect-resilience/redis"
import { Redis } from "ioredis"
import { RateLimiterRedis } from "rate-limiter-flexible"
import { createClient } from "redis"
import { startRedis } from "../scripts/redis-server.ts"
import { buildRelease, load } from "../scripts/release/builds.ts"
import { releases } from "../scripts/release/releases.ts"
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

const build = buildRelease(releases[0]!)
const released = {
  ...(await load<{ Resilience: typeof Resilience }>(build, "effect-resilience")),
  ...(await load<{ RedisStoreLayer: typeof RedisStoreLayer }>(build, "effect-resilience/redis"))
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
    const options = { client, commandTimeout: "10s" }
    const ours = Resilience.toPromise({ rateLimit }, { layer: RedisStoreLayer(options) })
    const before = released.Resilience.toPromise(
      { name: "release", rateLimit },
      { layer: released.RedisStoreLayer(options) }
    )
    const theirs = new RateLimiterRedis({
      storeClient: client,
      points: 1e9,
      duration: 86_400,
      useRedisPackage: client === nodeRedis
    })
    const rounds: Array<readonly [number, number, number]> = []
    for (let round = 0; round < 33; round++)
      rounds.push([
        await rate(decisions, (key) => ours.execute(() => 1, { key })),
        await rate(decisions, (key) => theirs.consume(key)),
        await rate(decisions, (key) => before.execute(() => 1, { key }))
      ])
    const row = (peer: string, side: number, target: number): Row => {
      const [mine, other] = [0, side].map((each) => median(rounds.slice(2).map((round) => round[each]!))) as [
        number,
        number
      ]
      const what = `Shared ${algorithm}, ${library}`
      return { what, ours: `${whole(mine)}/s`, peer, theirs: `${whole(other)}/s`, ratio: mine / other, target }
    }
    rows.push(row("rate-limiter-flexible", 1, 0.9), row("our first release", 2, 1))
    await Promise.all([ours.dispose(), before.dispose()])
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
