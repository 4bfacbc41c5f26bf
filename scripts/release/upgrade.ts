/** Runs a release and today's build against one Redis, as in a rolling upgrade. */
import type * as Root from "effect-resilience"
import type * as RedisEntry from "effect-resilience/redis"
import { Redis } from "ioredis"
import { hasRedis, howToGetRedis, startRedis } from "../redis-server.ts"
import { type Build, load } from "./builds.ts"
import type { Comparison, Verdict } from "./part.ts"
import { sharing, snapshot } from "./scenarios.ts"

export const checkUpgrade = async ({ released, today }: Comparison): Promise<Verdict> => {
  if (!hasRedis) throw new Error(howToGetRedis)
  const server = await startRedis()
  const cleanups: Array<() => unknown> = [server.stop]

  const replicaOf = async (build: Build): Promise<(spec: Root.Spec) => Root.SpecClient> => {
    const { Resilience } = await load<typeof Root>(build, "effect-resilience")
    const { RedisStoreLayer } = await load<typeof RedisEntry>(build, "effect-resilience/redis")
    const connection = new Redis(server.port, "127.0.0.1")
    cleanups.unshift(() => connection.disconnect())
    await connection.ping()
    return (spec) => {
      const client = Resilience.toPromise(spec, {
        layer: RedisStoreLayer({ client: connection, commandTimeout: "20s" })
      })
      cleanups.unshift(client.dispose)
      return client
    }
  }

  try {
    const [old, current] = [await replicaOf(released), await replicaOf(today)]
    const runs = [
      ...Object.entries({ ...sharing, snapshot }).map(([name, run]) => ({
        name: `${name}, release first`,
        run,
        a: old,
        b: current
      })),
      ...Object.entries(sharing).map(([name, run]) => ({ name: `${name}, today first`, run, a: current, b: old }))
    ]
    const problems: Array<string> = []
    for (const { a, b, name, run } of runs) {
      const finished = run((spec) => [a({ ...spec, name }), b({ ...spec, name })])
      const stuck = new Promise((_, reject) => setTimeout(reject, 60_000, new Error("It did not end")).unref())
      await Promise.race([finished, stuck]).catch((error: Error) => problems.push(`${name}: ${String(error)}`))
    }
    return { summary: `${runs.length} scenarios`, problems }
  } finally {
    for (const cleanup of cleanups) await cleanup()
  }
}
