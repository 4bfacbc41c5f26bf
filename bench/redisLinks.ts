/** How much of a shared limit two saturated processes get over slow links, and how evenly. */
import { Resilience, type Spec } from "effect-resilience"
import { RedisStoreLayer } from "effect-resilience/redis"
import { Redis } from "ioredis"
import { setTimeout as sleep } from "node:timers/promises"
import { slowLink } from "../scripts/slow-link.ts"
import { printTable } from "./table.ts"

const WARM_UP_MS = 1000
const MEASURED_MS = 4000
const waits = { shared: true, maxWait: "1 min", onStoreError: "fail" } as const

/** A name, a spec, how long a call takes, and how many calls a second the limit allows. */
const limits: ReadonlyArray<readonly [string, Spec, number, number]> = [
  ["Token bucket, 1,000 a second", { rateLimit: { ...waits, limit: 1000, per: "1s", burst: 10 } }, 0, 1000],
  ["Leaky bucket, 50 a second", { rateLimit: { ...waits, limit: 50, per: "1s", algorithm: "leaky-bucket" } }, 0, 50],
  [
    "Sliding window, 200 a second",
    { rateLimit: { ...waits, limit: 200, per: "1s", algorithm: "sliding-window" } },
    0,
    200
  ],
  ["Bulkhead of 10, calls of 50 ms", { bulkhead: { ...waits, concurrency: 10, queue: 1000 } }, 50, 200]
]

/** The calls that each process starts in the measured time. */
const counts = async (
  port: number,
  lags: ReadonlyArray<number>,
  spec: Spec,
  callMs: number
): Promise<Array<number>> => {
  const from = performance.now() + WARM_UP_MS
  return Promise.all(
    lags.map(async (lag) => {
      const link = await slowLink(port, lag)
      const client = new Redis(link.port, "127.0.0.1")
      const policy = Resilience.toPromise(spec, { layer: RedisStoreLayer({ client }) })
      let count = 0
      const work = (): unknown => ((count += Number(performance.now() >= from)), callMs > 0 && sleep(callMs))
      const caller = async (): Promise<never> => {
        for (;;) await policy.execute(work)
      }
      for (let index = 0; index < 500; index++) caller().catch(() => {})
      await sleep(from + MEASURED_MS - performance.now())
      const total = count
      await policy.dispose()
      // Refunds and releases are still on their way.
      await sleep(1500)
      client.disconnect()
      link.close()
      return total
    })
  )
}

export const printLinks = async (port: number): Promise<void> => {
  const rows: Array<Array<string>> = []
  for (const [name, spec, callMs, perSecond] of limits) {
    const cells = [name]
    for (const lags of [[50], [1, 1], [10, 10], [50, 50], [1, 50]]) {
      const got = await counts(port, lags, { ...spec, name: `${name} ${lags.join()}` }, callMs)
      const total = got.reduce((sum, each) => sum + each)
      const split = lags.length > 1 ? ` (${Math.round((100 * Math.min(...got)) / total)}%)` : ""
      cells.push(`${Math.round((100 * total) / ((perSecond * MEASURED_MS) / 1000))}%${split}`)
    }
    rows.push(cells)
  }
  printTable(
    ["Delivered (the smaller share)", "One at 50 ms", "Two at 1 ms", "Two at 10 ms", "Two at 50 ms", "1 and 50 ms"],
    rows
  )
}
