/** Decisions a second with 64 concurrent callers, beside rate-limiter-flexible on the same PostgreSQL and pool. */
import { Resilience } from "effect-resilience"
import { SqlStoreLayer } from "effect-resilience/sql"
import { Pool } from "pg"
import { RateLimiterPostgres } from "rate-limiter-flexible"
import { startPostgres } from "../scripts/postgres-server.ts"
import { median, printRows, type Row, whole } from "./table.ts"

const CALLERS = 64
const ROUND_MS = 500
const WARM_UP_ROUNDS = 6
const ROUNDS = 21

const rate = async (keys: number, decide: (key: string) => Promise<unknown>): Promise<number> => {
  const start = performance.now()
  let decisions = 0
  await Promise.all(
    Array.from({ length: CALLERS }, async (_, caller) => {
      for (; performance.now() - start < ROUND_MS; decisions++) await decide(`user-${caller % keys}`)
    })
  )
  return (decisions * 1000) / (performance.now() - start)
}

const server = await startPostgres()
const client = new Pool(server.config)
const ours = Resilience.toPromise(
  { rateLimit: { algorithm: "fixed-window", limit: 1e9, per: "1 day", shared: true, onStoreError: "fail" } },
  { layer: SqlStoreLayer({ client, commandTimeout: "10s" }) }
)
const theirs = await new Promise<RateLimiterPostgres>((resolve) => {
  const limiter: RateLimiterPostgres = new RateLimiterPostgres(
    { storeClient: client, points: 1e9, duration: 86_400 },
    () => resolve(limiter)
  )
})
const rows: Array<Row> = []
for (const [keys, target] of [
  [64, 2],
  [1, 5]
] as const) {
  const rounds: Array<readonly [number, number]> = []
  for (let round = 0; round < WARM_UP_ROUNDS + ROUNDS; round++)
    rounds.push([
      await rate(keys, (key) => ours.execute(() => 1, { key })),
      await rate(keys, (key) => theirs.consume(key))
    ])
  const [mine, other] = [0, 1].map((side) => median(rounds.slice(WARM_UP_ROUNDS).map((round) => round[side]!))) as [
    number,
    number
  ]
  rows.push({
    what: `PostgreSQL, ${keys === 1 ? "one key" : `${keys} keys`}`,
    ours: `${whole(mine)}/s`,
    peer: "rate-limiter-flexible",
    theirs: `${whole(other)}/s`,
    ratio: mine / other,
    target
  })
}
await ours.dispose()
await client.end()
await server.stop()
printRows(rows)
