import * as Effect from "effect/Effect"
import type * as Redis from "effect/persistence/Redis"
import type { Env } from "../../internal/platform/env.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import { hex } from "../../internal/time/random.ts"
import { isThenable } from "../../internal/call/thenable.ts"
import { type ScriptName, scripts } from "./lua/index.ts"

/** A node-redis or ioredis client, single or cluster. Connecting and closing it is up to you. */
export type RedisClient =
  | { evalSha(...args: never): PromiseLike<unknown>; eval(...args: never): PromiseLike<unknown> }
  | { evalsha(...args: never): PromiseLike<unknown>; eval(...args: never): PromiseLike<unknown> }

type Evaluate = (bySha: boolean, script: string, keys: Array<string>, args: Array<string>) => PromiseLike<unknown>

export type Send = (
  script: ScriptName,
  keys: Array<string>,
  args: Array<string>,
  isUrgent?: boolean,
  onResent?: () => void
) => PromiseLike<unknown>

type Loose = Readonly<Record<"evalSha" | "evalsha" | "eval", (...args: Array<unknown>) => PromiseLike<unknown>>>

/** These have the same method names, and call them in other ways. */
const unusable = (given: Readonly<Record<string, unknown>>): string | undefined => {
  if (typeof given.evalSha !== "function" && (typeof given.evalshaRo === "function" || typeof given.use === "function"))
    return "Upstash's REST client"
  return given.constructor?.name === "RedisLegacyClient" ? "node-redis's legacy client" : undefined
}

export const client: O.Kind<Loose> = {
  shape: O.callback().shape,
  read: (value, path) => {
    const given = (value ?? {}) as Partial<Loose> & {
      readonly options?: { readonly legacyMode?: boolean }
      readonly v4?: Loose
    }
    // The client is not shown, since it holds a password.
    if (typeof (given.evalSha ?? given.evalsha) !== "function")
      throw invalid(
        path,
        typeof value === "string" ? "(hidden)" : `a ${typeof value} with no evalsha`,
        "a node-redis or ioredis client"
      )
    const kind = unusable(given)
    if (kind !== undefined)
      throw invalid(path, kind, "a node-redis or ioredis client that connects by TCP and gives promises")
    return (given.options?.legacyMode === true ? given.v4 : given) as Loose
  }
}

export const isNodeRedis = (given: Loose): boolean => typeof given.evalSha === "function"

export const viaClient = (given: Loose): Evaluate =>
  isNodeRedis(given)
    ? (bySha, script, keys, args) => given[bySha ? "evalSha" : "eval"](script, { keys, arguments: args })
    : (bySha, script, keys, args) => given[bySha ? "evalsha" : "eval"](script, keys.length, ...keys, ...args)

export const viaService =
  (redis: Redis.Redis["Service"], env: Env): Evaluate =>
  (bySha, script, keys, args) =>
    Effect.runPromiseWith(env.context)(
      Effect.mapError(
        redis.send(bySha ? "EVALSHA" : "EVAL", script, String(keys.length), ...keys, ...args),
        ({ cause }) => cause
      )
    )

const sha1 = async (text: string): Promise<string> =>
  hex(new Uint8Array(await crypto.subtle.digest("SHA-1", new TextEncoder().encode(text))))

const promised = (reply: unknown): PromiseLike<unknown> =>
  isThenable(reply) ? reply : Promise.reject(new Error("ERR the Redis client gave no promise; is it in legacy mode?"))

/**
 * Sends a script by its hash, and in full if the server lacks it. An urgent one always goes in full, so that it cannot
 * fall behind later commands.
 */
export const senderOf = async (evaluate: Evaluate): Promise<Send> => {
  const hashes = new Map(
    await Promise.all(Object.entries(scripts).map(async ([name, source]) => [name, await sha1(source)] as const))
  )
  const inFull: Send = (name, keys, args) => promised(evaluate(false, scripts[name], keys, args))
  return (name, keys, args, isUrgent, onResent) =>
    isUrgent === true
      ? inFull(name, keys, args)
      : promised(evaluate(true, hashes.get(name)!, keys, args)).then(undefined, (error: unknown) => {
          if (!String((error as Error | undefined)?.message).includes("NOSCRIPT")) throw error
          onResent?.()
          return inFull(name, keys, args)
        })
}
