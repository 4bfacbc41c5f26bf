import * as Effect from "effect/Effect"
import type * as Redis from "effect/persistence/Redis"
import type { Env } from "../../internal/env.ts"
import * as O from "../../internal/options.ts"
import { hex } from "../../internal/random.ts"
import { type ScriptName, scripts } from "./scripts.ts"

/** A node-redis or ioredis client, single or cluster. Connecting and closing it is up to you. */
export type RedisClient =
  | { evalSha(...args: never): PromiseLike<unknown>; eval(...args: never): PromiseLike<unknown> }
  | { evalsha(...args: never): PromiseLike<unknown>; eval(...args: never): PromiseLike<unknown> }

type Evaluate = (bySha: boolean, script: string, keys: Array<string>, args: Array<string>) => PromiseLike<unknown>

export type Send = (script: ScriptName, keys: Array<string>, args: Array<string>) => PromiseLike<unknown>

type Loose = Readonly<Record<"evalSha" | "evalsha" | "eval", (...args: Array<unknown>) => PromiseLike<unknown>>>

export const client = O.code<Loose>("a node-redis or ioredis client", (value) => {
  const given = value as Partial<Loose> | null
  return typeof (given?.evalSha ?? given?.evalsha) === "function"
})

export const isCluster = (given: object | undefined): boolean =>
  given !== undefined && ((given as { readonly isCluster?: boolean }).isCluster === true || "masters" in given)

export const viaClient = (given: Loose): Evaluate =>
  typeof given.evalSha === "function"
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

/**
 * Sends a script by its hash, and in full if the server lacks it. A release always goes in full, so that it cannot fall
 * behind a later acquire; and an acquire does too, so that it cannot fall behind its own release.
 */
export const senderOf = async (evaluate: Evaluate): Promise<Send> => {
  const hashes = new Map(
    await Promise.all(Object.entries(scripts).map(async ([name, source]) => [name, await sha1(source)] as const))
  )
  return (name, keys, args) =>
    name === "acquire" || name === "release"
      ? evaluate(false, scripts[name], keys, args)
      : evaluate(true, hashes.get(name)!, keys, args).then(undefined, (error: unknown) => {
          if (!String((error as Error | undefined)?.message).includes("NOSCRIPT")) throw error
          return evaluate(false, scripts[name], keys, args)
        })
}
