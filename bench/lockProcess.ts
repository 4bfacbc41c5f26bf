/** One process of bench/locks.ts. It takes the lock again and again until the time that it is sent, and answers with its tokens. */
import { Redis } from "ioredis"
import { Pool } from "pg"

const { config, files, store } = JSON.parse(process.argv[2]!)
const { Resilience }: typeof import("effect-resilience") = await import(files["effect-resilience"])
const layer =
  store === "Redis"
    ? (await import(files["effect-resilience/redis"])).RedisStoreLayer({ client: new Redis(config) })
    : (await import(files["effect-resilience/sql"])).SqlStoreLayer({ client: new Pool(config) })
const jobs = Resilience.toPromise({ name: "jobs", lock: { shared: true, maxWait: "1m" } }, { layer })

process.on("message", async (until: number) => {
  const tokens: Array<number | undefined> = []
  while (Date.now() < until) await jobs.execute(({ fencingToken }) => tokens.push(fencingToken))
  process.send!(tokens)
})
process.send!("ready")
