import type { Connection, Transport, Urgency } from "../connection/connection.ts"
import type { ScriptName } from "./lua/index.ts"
import type { Send } from "./transport.ts"

interface Script {
  readonly script: ScriptName
  readonly keys: Array<string>
  readonly args: Array<string>
  /** It must keep its place among the others: a release, or a first request for a lease. */
  readonly isUrgent?: boolean
}

export type Command = Script & Urgency<string>
export type RedisConnection = Connection<Script, string>

/** Redis is there and has refused this one command. The last few are a slot's, while it moves. */
const isRefusal = (error: unknown): boolean =>
  /^(?:ERR|WRONGTYPE|NOPERM|CROSSSLOT|OOM|TRYAGAIN|MOVED|ASK) |^Too many Cluster redirections.*(?:TRYAGAIN|MOVED|ASK)/.test(
    String((error as Error | undefined)?.message)
  )

export const transportOf = (send: Send, addressOf: (key: string) => string): Transport<Script, string> => ({
  label: "Redis",
  send: ({ args, isUrgent, keys, script }, onResent) => send(script, keys, args, isUrgent, onResent).then(String),
  keyOf: ({ keys }) => keys[0]!,
  addressOf,
  ping: (key) => ({ script: "ping", keys: [key], args: [] }),
  isRefusal
})
