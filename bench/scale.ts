/** Memory for each key, and the cost of a call as waiters and keys grow tenfold. */
import { Resilience } from "effect-resilience"
import { RateLimiterMemory } from "rate-limiter-flexible"
import { median, type Row, whole } from "./table.ts"

const work = async (): Promise<number> => 1

const heap = (): number => {
  globalThis.gc!()
  return process.memoryUsage().heapUsed
}

const bytesPerKey = async (touch: (key: string) => Promise<unknown>): Promise<number> => {
  const before = heap()
  for (let key = 0; key < 1e6; key++) await touch(`user-${key}`)
  const bytes = (heap() - before) / 1e6
  // Used once more, so that it cannot have been collected.
  await touch("last")
  return bytes
}

/** Each prepares for `size`, and gives the part to time, which makes `size` calls. */
const loads: Record<string, (size: number) => Promise<() => Promise<unknown>>> = {
  // The control: what it costs just to keep so many calls alive.
  "Calls pending under no policy": async (size) => {
    const client = Resilience.toPromise({})
    return () => Promise.all(Array.from({ length: size }, () => client.execute(work)))
  },
  "Bulkhead waiters": async (size) => {
    const client = Resilience.toPromise({ bulkhead: { concurrency: 10, queue: size, maxWait: "1h" } })
    return () => Promise.all(Array.from({ length: size }, () => client.execute(work)))
  },
  "Rate limiter waiters": async (size) => {
    const client = Resilience.toPromise({ rateLimit: { limit: 1e9, per: "1s", queue: size, maxWait: "1 day" } })
    await client.rateLimiter.pause("1h")
    return () => Promise.all([...Array.from({ length: size }, () => client.execute(work)), client.rateLimiter.reset()])
  },
  ...Object.fromEntries(
    Object.entries({
      "Rate limiter keys": { rateLimit: { limit: 1000, per: "1000 days" } },
      "Breaker keys": { circuitBreaker: true }
    }).map(([name, spec]) => [
      name,
      async (size: number) => {
        const client = Resilience.toPromise(spec)
        const keys = Array.from({ length: size }, (_, key) => `user-${key}`)
        const pass = async (): Promise<void> => {
          for (const key of keys) await client.execute(work, { key })
        }
        await pass()
        return pass
      }
    ])
  )
}

export const scale = async (): Promise<Array<Row>> => {
  const rows: Array<Row> = []
  for (const [what, prepare] of Object.entries(loads)) {
    const samples = new Map([10_000, 100_000].map((size) => [size, [] as Array<number>]))
    for (let round = 0; round < 7; round++) {
      for (const [size, times] of samples) {
        // As many calls for either size, so that both pay their share of garbage collection.
        const runs = await Promise.all(Array.from({ length: 100_000 / size }, () => prepare(size)))
        const start = performance.now()
        for (const run of runs) await run()
        times.push((performance.now() - start) * 10)
      }
    }
    const [small, large] = [...samples.values()].map(median) as [number, number]
    rows.push({
      what: `${what}: 100,000`,
      ours: `${whole(large)} ns`,
      peer: "itself at 10,000",
      theirs: `${whole(small)} ns`,
      ratio: small / large,
      target: what.includes("no policy") ? undefined : 1 / 1.5
    })
  }
  const client = Resilience.toPromise({ rateLimit: { limit: 10, per: "1 day", maxKeys: 2e6 } })
  const ours = await bytesPerKey((key) => client.execute(work, { key }))
  const flexible = new RateLimiterMemory({ points: 10, duration: 86_400 })
  const theirs = await bytesPerKey((key) => flexible.consume(key))
  return [
    ...rows,
    {
      what: "Token bucket, a key of a million",
      ours: `${whole(ours)} B`,
      peer: "rate-limiter-flexible",
      theirs: `${whole(theirs)} B`,
      ratio: theirs / ours,
      target: 2
    }
  ]
}
