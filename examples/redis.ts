/** Four processes that share one quota of 10 calls. It starts its own `redis-server`. */
import assert from "node:assert/strict"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { Resilience } from "effect-resilience"
import { RedisStoreLayer } from "effect-resilience/redis"
import { createClient } from "redis"
import { hasRedis, howToGetRedis, startRedis } from "../scripts/redis-server.ts"

const replica = async (url: string): Promise<void> => {
  const client = await createClient({ url }).on("error", console.error).connect()
  const vendor = Resilience.toPromise(
    { name: "vendor", rateLimit: { limit: 10, per: "1 hour", shared: true }, circuitBreaker: { shared: true } },
    { layer: RedisStoreLayer({ client, prefix: "example", commandTimeout: "5s" }) }
  )
  const results = await vendor.map(Array(25).keys(), () => "sent", { concurrency: 1, settle: true })
  console.log(results.filter(({ status }) => status === "fulfilled").length)
  await vendor.dispose()
  await client.close()
}

const fleet = async (): Promise<void> => {
  assert.ok(hasRedis, howToGetRedis)
  const redis = await startRedis()
  const run = async (): Promise<number> =>
    parseInt(
      (
        await promisify(execFile)(process.execPath, [import.meta.filename, `redis://127.0.0.1:${redis.port}`], {
          env: { NO_COLOR: "1" }
        })
      ).stdout
    )
  const admitted = await Promise.all([run(), run(), run(), run()]).finally(redis.stop)
  console.log(`Each process tried 25 calls. Admitted: ${admitted.join(" + ")}`)
  assert.equal(
    admitted.reduce((sum, count) => sum + count),
    10
  )
}

await (process.argv[2] === undefined ? fleet() : replica(process.argv[2]))
