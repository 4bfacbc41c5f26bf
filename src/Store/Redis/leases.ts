import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import { encode } from "../connection/encoding.ts"
import type { Turn } from "../index.ts"
import type { Grant } from "../leases/leases.ts"
import type { Command, RedisConnection } from "./command.ts"
import { micros } from "./quotas.ts"

const readGrant = (answer: string): Grant => {
  const [held = 0, rivals = 0, lag = 0, ahead = 0, ...fencingTokens] = answer.split(" ").map(Number)
  return { held, rivals, ahead, rivalLagMs: lag / 1000, fencingTokens }
}

export class RedisLeases {
  private readonly connection: RedisConnection
  /** The holders that Redis has granted. Only their releases are worth queueing during an outage. */
  private readonly granted = new Set<string>()

  constructor(connection: RedisConnection) {
    this.connection = connection
  }

  /** Whatever a failed request may have taken is released once its fate is known, so that the release cannot come first. */
  acquire(
    key: string,
    limit: number,
    ttlMs: number,
    { calls, lagMs, place = "" }: Turn<ReadonlyArray<string>>
  ): Effect.Effect<Grant, StoreError> {
    const args = [
      String(limit),
      micros(ttlMs),
      encode(place),
      micros(lagMs),
      ...calls.map((holders) => holders.map(encode).join())
    ]
    const onDoubt = (answer: string | undefined): void => {
      const taken = answer === undefined ? calls : calls.slice(0, readGrant(answer).fencingTokens.length)
      for (const holder of taken.flat()) this.end(key, holder, true, () => {})
    }
    return this.connection.run(
      { script: "acquire", keys: [key, `${key}:token`, `${key}:line`], args, onDoubt, isUrgent: place === "" },
      (answer) => {
        const grant = readGrant(answer)
        for (const holder of calls.slice(0, grant.fencingTokens.length).flat()) this.granted.add(holder)
        return grant
      }
    )
  }

  /** It is tried even in an outage, since the fault may be another node's, and giving up would end the holder's work. */
  renew(key: string, holder: string, ttlMs: number): Effect.Effect<boolean, StoreError> {
    const args = [encode(holder), micros(ttlMs)]
    return this.connection.run({ script: "renew", keys: [key], args, insists: true }, (answer) => answer === "1")
  }

  release(key: string, holder: string): Effect.Effect<void, StoreError> {
    return Effect.callback((resume) => this.end(key, holder, this.granted.delete(holder), resume))
  }

  private end(
    key: string,
    holder: string,
    insists: boolean,
    resume: (exit: Exit.Exit<void, StoreError>) => void
  ): void {
    const command: Command = {
      script: "release",
      isUrgent: true,
      keys: [key],
      args: [encode(holder)],
      insists,
      owed: true
    }
    this.connection.call(command, () => {}, resume)
  }
}
