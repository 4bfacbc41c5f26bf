import * as Effect from "effect/Effect"
import type { StoreService, Versioned } from "../index.ts"
import { CircuitPoll } from "./circuitPoll.ts"
import type { RedisConnection } from "./command.ts"
import { encode } from "../connection/encoding.ts"
import { keysFor } from "./keys.ts"
import { RedisLeases } from "./leases.ts"
import { micros, RedisQuotas } from "./quotas.ts"

const version = (basedOn: number): string => String(Math.min(basedOn, Number.MAX_SAFE_INTEGER))

const readEntry = (reply: string): Versioned => {
  const [prefix = "", digits = "0", space] = /^(\d*)( )?/.exec(reply)!
  return { version: Number(digits), value: space === undefined ? undefined : reply.slice(prefix.length) }
}

/** `mix` says whether one command may name keys of different slots, and `writesLate` whether the client needs a `Stagger`. */
export const makeRedisStore = (
  connection: RedisConnection,
  prefix: string,
  { mix, writesLate }: { readonly mix: boolean; readonly writesLate: boolean }
): StoreService & { readonly close: Effect.Effect<void> } => {
  const keyOf = keysFor(prefix)
  const circuitKeys = (name: string): Array<string> =>
    ["", ":versions", ":expiries"].map((suffix) => keyOf("circuits", { name, key: "" }) + suffix)
  const keys = { mix }
  const [quotas, leases, poll] = [
    new RedisQuotas(connection, keys, writesLate),
    new RedisLeases(connection),
    new CircuitPoll(connection, keys)
  ]

  return {
    close: Effect.andThen(
      Effect.sync(() => poll.close()),
      connection.close
    ),
    quota: (id, limits, action) => quotas.act(keyOf("quota", id), limits, action),
    takeTurn: (id, limits, turn, onLate) => quotas.takeTurn(keyOf("quota", id), limits, turn, onLate),
    adjust: (id, limits, changes, takenAt) => quotas.adjust(keyOf("quota", id), limits, changes, takenAt),
    acquire: (id, limit, ttlMs) =>
      Effect.map(
        leases.acquire(keyOf(id.stage, id), limit, ttlMs, {
          place: undefined,
          calls: limit > 0 ? [[id.holder]] : [],
          lagMs: 0
        }),
        ({ fencingTokens, held }) => ({ fencingToken: fencingTokens[0], held })
      ),
    acquireTurn: (id, limit, ttlMs, turn) => leases.acquire(keyOf(id.stage, id), limit, ttlMs, turn),
    renew: (id, ttlMs) => leases.renew(keyOf(id.stage, id), id.holder, ttlMs),
    release: (id) => leases.release(keyOf(id.stage, id), id.holder),
    readEntry: (id) => connection.run({ script: "readEntry", keys: [keyOf("cache", id)], args: [] }, readEntry),
    writeEntry: (id, value, keepMs, basedOn) => {
      const args = [value === undefined ? "" : ` ${value}`, micros(keepMs), version(basedOn)]
      return connection.run({ script: "writeEntry", keys: [keyOf("cache", id)], args }, (reply) => reply === "1")
    },
    writeCircuit: (id, value, keepMs, basedOn) => {
      const args = [encode(id.key), value, micros(keepMs), version(basedOn)]
      return connection.run({ script: "writeCircuit", keys: circuitKeys(id.name), args }, (reply) => {
        const [now, written, stored, text] = JSON.parse(reply) as Array<string>
        return { now: Number(now) / 1000, written: written === "1", version: Number(stored), value: text }
      })
    },
    watchCircuits: (name, listener) => poll.watch(circuitKeys(name), listener)
  }
}
