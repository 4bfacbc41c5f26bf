import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redis from "effect/persistence/Redis"
import type { DurationInput } from "../../internal/options/duration.ts"
import { retain, withEnv } from "../../internal/platform/env.ts"
import * as O from "../../internal/options/options.ts"
import { Connection } from "../connection/connection.ts"
import { Store } from "../index.ts"
import { isCluster, nodeFinder } from "./cluster.ts"
import { transportOf } from "./command.ts"
import { makeRedisStore } from "./store.ts"
import { client, type RedisClient, isNodeRedis, senderOf, viaClient, viaService } from "./transport.ts"

export type { RedisClient }

/** The options of `RedisStoreLayer`. */
export interface RedisStoreOptions {
  /** Default: the `Redis` service of `effect/persistence`. */
  readonly client?: RedisClient | undefined
  /** Processes with the same prefix, policy name and key share state. Default: `"resilience"`. */
  readonly prefix?: string | undefined
  /** How long Redis may be silent before it counts as down. This process's own stalls do not count. Default: 500 ms. */
  readonly commandTimeout?: DurationInput | undefined
  /** Lets one command name several policies or keys. Turn it off behind a proxy that shards by key. Default: on, except in a cluster. */
  readonly batch?: boolean | undefined
}

const redisOptions = O.struct({ client, prefix: O.text, commandTimeout: O.span, batch: O.boolean })

/**
 * Provides the `Store` that policies with `shared: true` need.
 *
 * @example
 * Resilience.toPromise({ name: "vendor", rateLimit: { limit: 100, per: "1s", shared: true } }, { layer: RedisStoreLayer({ client }) })
 */
export const RedisStoreLayer: {
  (options: RedisStoreOptions & { readonly client: RedisClient }): Layer.Layer<Store>
  (options?: RedisStoreOptions): Layer.Layer<Store, never, Redis.Redis>
} = ((options: unknown = {}) => {
  const { client: own, batch = true, commandTimeout = 500, prefix = "resilience" } = redisOptions.read(options, "redis")
  return Layer.effect(
    Store,
    Effect.gen(function* () {
      const env = yield* withEnv(retain)
      const evaluate = own === undefined ? viaService(yield* Redis.Redis, env) : viaClient(own)
      const connection = new Connection(
        transportOf(yield* Effect.promise(() => senderOf(evaluate)), nodeFinder(own)),
        env,
        commandTimeout
      )
      const habits = { mix: batch && !isCluster(own), writesLate: own === undefined || isNodeRedis(own) }
      return yield* Effect.acquireRelease(
        Effect.sync(() => makeRedisStore(connection, prefix, habits)),
        ({ close }) => close
      )
    })
  )
}) as typeof RedisStoreLayer
