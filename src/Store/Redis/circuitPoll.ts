import * as Cause from "effect/Cause"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import { storeFailure } from "../access.ts"
import { decode } from "../connection/encoding.ts"
import type { CircuitUpdate } from "../index.ts"
import { Poll } from "../connection/poll.ts"
import type { RedisConnection } from "./command.ts"

interface Watcher {
  readonly keys: Array<string>
  readonly listener: (update: CircuitUpdate | StoreError) => void
  /** The last version that it has read, and the changes that it has yet to hear of. */
  seen: number
  changes: Array<CircuitUpdate["circuits"][number]>
  isReading: boolean
}

type PollReply = readonly [now: string, ...parts: Array<ReadonlyArray<string>>]

/** Polling needs no second connection, works alike on every client and on a cluster, and cannot miss a message. */
export class CircuitPoll {
  private readonly connection: RedisConnection
  private readonly keys: { mix: boolean }
  private readonly watchers = new Poll<Watcher>((watchers) => this.read(watchers))

  constructor(connection: RedisConnection, keys: { mix: boolean }) {
    this.connection = connection
    this.keys = keys
  }

  watch(keys: Array<string>, listener: Watcher["listener"]): () => void {
    return this.watchers.add({ keys, listener, seen: 0, changes: [], isReading: false })
  }

  close(): void {
    this.watchers.close()
  }

  /** In a cluster each name has a slot of its own, and so needs a command of its own. */
  private read(watchers: ReadonlyArray<Watcher>): void {
    if (watchers.length > 1 && !this.keys.mix) return watchers.forEach((watcher) => this.read([watcher]))
    if (watchers.length === 0) return
    for (const watcher of watchers) watcher.isReading = true
    this.connection.call(
      {
        script: "readCircuits",
        keys: watchers.flatMap(({ keys }) => keys),
        args: watchers.map(({ seen }) => String(seen))
      },
      (text): PollReply => {
        const [now, ...parts] = JSON.parse(text) as PollReply
        return [now, ...watchers.map((_, index) => [...parts[index]!])]
      },
      (exit) => {
        if (Exit.isSuccess(exit)) {
          const [now, ...parts] = exit.value
          return this.read(watchers.filter((watcher, index) => this.hear(watcher, Number(now) / 1000, parts[index]!)))
        }
        const error = Cause.squash(exit.cause) as StoreError
        if (watchers.length === 1 || !error.message.includes("CROSSSLOT"))
          return watchers.forEach((watcher) => this.fail(watcher, error))
        this.keys.mix = false
        this.read(watchers)
      }
    )
  }

  /** True if there is more to read. */
  private hear(watcher: Watcher, now: number, [status, ...rest]: ReadonlyArray<string>): boolean {
    if (!this.watchers.has(watcher)) return false
    for (let i = 0; i < rest.length; i += 3) {
      watcher.seen = Number(rest[i + 1])
      if (rest[i + 2] !== "") watcher.changes.push({ key: decode(rest[i]!), version: watcher.seen, value: rest[i + 2] })
    }
    if (status === "more") return true
    watcher.isReading = false
    if (status === "end") watcher.listener({ now, circuits: watcher.changes.splice(0) })
    else this.fail(watcher, storeFailure(`Redis failed: ${status}`))
    return false
  }

  private fail(watcher: Watcher, error: StoreError): void {
    // After a failover the versions may start lower.
    Object.assign(watcher, { seen: 0, changes: [], isReading: false })
    if (this.watchers.has(watcher)) watcher.listener(error)
  }
}
