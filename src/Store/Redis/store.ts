import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { Env } from "../../internal/env.ts"
import { spawn } from "../../internal/fibers.ts"
import { unrefTimeout } from "../../internal/unref.ts"
import type { CircuitUpdate, StoreService, Versioned } from "../index.ts"
import type { Connection } from "./connection.ts"
import { decode, encode, keysFor } from "./keys.ts"
import { micros, type Quotas } from "./quotas.ts"
import { PAGE } from "./scripts.ts"

const POLL_MS = 250

const version = (basedOn: number): string => String(Math.min(basedOn, Number.MAX_SAFE_INTEGER))

const readEntry = (reply: string): Versioned => {
  const [prefix = "", digits = "0", space] = /^(\d*)( )?/.exec(reply)!
  return { version: Number(digits), value: space === undefined ? undefined : reply.slice(prefix.length) }
}

const readCircuits = (reply: string): CircuitUpdate => {
  const [now, ...rest] = JSON.parse(reply) as Array<string>
  const circuits: Array<CircuitUpdate["circuits"][number]> = []
  for (let i = 0; i < rest.length; i += 3)
    circuits.push({ key: decode(rest[i]!), version: Number(rest[i + 1]), value: rest[i + 2] || undefined })
  return { now: Number(now) / 1000, circuits }
}

export const makeRedisStore = (
  connection: Connection,
  quotas: Quotas,
  prefix: string,
  env: Env
): StoreService & { readonly close: () => void } => {
  const keyOf = keysFor(prefix)
  const circuitKeys = (name: string): Array<string> =>
    ["", ":versions", ":expiries"].map((suffix) => keyOf("circuits", { name, key: "" }) + suffix)
  /** The holders whose request has reached the client, and may have been granted. */
  const asked = new Set<string>()
  const watchers = new Set<() => void>()

  return {
    close: () => {
      connection.close()
      for (const stop of watchers) stop()
    },
    quota: (id, limits, action) => quotas.run(keyOf("quota", id), limits, action),
    acquire: (id, limit, ttlMs) =>
      Effect.suspend(() => {
        const key = keyOf(id.stage, id)
        if (!connection.isDown && limit > 0) asked.add(id.holder)
        return connection.run("acquire", [key, `${key}:token`], [id.holder, String(limit), micros(ttlMs)], (reply) => {
          const [token, held] = reply.split(" ").map(Number)
          if (token === 0) asked.delete(id.holder)
          return { fencingToken: token || undefined, held: held! }
        })
      }),
    renew: (id, ttlMs) =>
      connection.run("renew", [keyOf(id.stage, id)], [id.holder, micros(ttlMs)], (reply) => reply === "1"),
    release: (id) =>
      Effect.suspend(() => {
        const keys = [keyOf(id.stage, id)]
        // Queued behind a grant that is late, it frees the lease the moment Redis is back.
        if (asked.delete(id.holder) && connection.isDown)
          connection.post("release", keys, [id.holder]).then(undefined, () => {})
        return connection.run("release", keys, [id.holder], () => {})
      }),
    readEntry: (id) => connection.run("readEntry", [keyOf("cache", id)], [], readEntry),
    writeEntry: (id, value, keepMs, basedOn) =>
      connection.run(
        "writeEntry",
        [keyOf("cache", id)],
        [value === undefined ? "" : ` ${value}`, micros(keepMs), version(basedOn)],
        (reply) => reply === "1"
      ),
    writeCircuit: (id, value, keepMs, basedOn) =>
      connection.run(
        "writeCircuit",
        circuitKeys(id.name),
        [encode(id.key), value, micros(keepMs), version(basedOn)],
        (reply) => {
          const [now, written, stored, text] = JSON.parse(reply) as Array<string>
          return { now: Number(now) / 1000, written: written === "1", version: Number(stored), value: text }
        }
      ),
    // Polling needs no second connection, works alike on every client and on a cluster, and cannot miss a message.
    watchCircuits: (name, listener) => {
      let seen = 0
      let cancel: (() => void) | undefined
      const stop = (): void => {
        watchers.delete(stop)
        cancel?.()
      }
      const poll = (earlier: CircuitUpdate["circuits"]): void => {
        const after = earlier.at(-1)?.version ?? seen
        const step = Effect.map(
          Effect.result(connection.run("readCircuits", circuitKeys(name), [String(after)], readCircuits)),
          (result) => {
            if (!watchers.has(stop)) return
            if (Result.isSuccess(result) && result.success.circuits.length === PAGE)
              return poll([...earlier, ...result.success.circuits])
            cancel = unrefTimeout(() => poll([]), POLL_MS)
            if (Result.isFailure(result)) {
              // After a failover the versions may start lower.
              seen = 0
              return listener(result.failure)
            }
            const circuits = [...earlier, ...result.success.circuits]
            seen = circuits.at(-1)?.version ?? seen
            listener({ now: result.success.now, circuits: circuits.filter(({ value }) => value !== undefined) })
          }
        )
        spawn(env.context, step)
      }
      watchers.add(stop)
      poll([])
      return stop
    }
  }
}
