import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import type { QuotaAction, QuotaLimit, QuotaReply } from "../index.ts"
import { storeFailure } from "../access.ts"
import type { Connection } from "./connection.ts"

/** Every key expires: what is to be kept for good is kept for a hundred years. */
const LONGEST_MS = 100 * 365 * 864e5

export const micros = (millis: number): string => String(Math.max(1, Math.round(Math.min(millis, LONGEST_MS) * 1000)))

/** Small enough that Redis works on one command while this process prepares the next. */
const MOST_AT_ONCE = 32

type Answer = (exit: Exit.Exit<QuotaReply, StoreError>) => void

interface Request {
  readonly limits: ReadonlyArray<QuotaLimit>
  readonly action: QuotaAction
  readonly keys: Array<string>
  readonly answers: Array<Answer>
}

const argumentsOf = ({ action, limits }: Request): Array<string> => {
  const args = [
    action._tag,
    action._tag === "Reset" ? "0" : action._tag === "Pause" ? micros(action.forMs) : String(action.cost),
    action._tag === "Refund" ? String(Math.round(action.takenAt * 1000)) : "0"
  ]
  for (const { algorithm, burst, limit, per } of limits)
    args.push(algorithm[0]!, String(limit), micros(per), String(burst))
  return args
}

/** Most callers want only the wait, so the rest is read on demand. */
class Reply implements QuotaReply {
  readonly now: number
  readonly waitMs: number = 0
  readonly pausedForMs: number = 0
  private readonly text: string

  constructor(now: number, text: string) {
    this.now = now
    this.text = text
    if (text.startsWith("0 0 ")) return
    const [wait, paused] = text.split(" ", 2)
    this.waitMs = Number(wait) / 1000
    this.pausedForMs = Number(paused) / 1000
  }

  get limits(): QuotaReply["limits"] {
    const parts = this.text.split(" ")
    const limits: Array<QuotaReply["limits"][number]> = []
    for (let i = 2; i < parts.length; i += 2)
      limits.push({ used: Number(parts[i]), resetAfterMs: Number(parts[i + 1]) / 1000 })
    return limits
  }
}

const replyOf = (now: number, text: string): Exit.Exit<QuotaReply, StoreError> =>
  text === "-1"
    ? Exit.fail(storeFailure("The quota's key in Redis holds something else"))
    : Exit.succeed(new Reply(now, text))

/** Sends quota actions in order. Takes that are alike and made at the same moment share a command. */
export class Quotas {
  private readonly connection: Connection
  /** Whether one command may name different keys, which a cluster forbids. */
  private mixesKeys: boolean
  private pending: Request | undefined

  constructor(connection: Connection, mixesKeys: boolean) {
    this.connection = connection
    this.mixesKeys = mixesKeys
  }

  run(key: string, limits: ReadonlyArray<QuotaLimit>, action: QuotaAction): Effect.Effect<QuotaReply, StoreError> {
    return Effect.callback((answer) => {
      const open = this.pending
      const joins =
        open?.limits === limits &&
        action._tag === "Take" &&
        open.action._tag === "Take" &&
        open.action.cost === action.cost &&
        (this.mixesKeys || open.keys[0] === key)
      if (joins) {
        open.answers.push(answer)
        if (open.keys.push(key) === MOST_AT_ONCE) this.flush()
        return
      }
      this.pending = { limits, action, keys: [key], answers: [answer] }
      void Promise.resolve().then(this.flush)
      if (open !== undefined) this.send(open)
    })
  }

  private readonly flush = (): void => {
    const request = this.pending
    this.pending = undefined
    if (request !== undefined) this.send(request)
  }

  private send(request: Request): void {
    const { answers, keys } = request
    this.connection.call(
      "quota",
      keys,
      argumentsOf(request),
      (reply) => reply.split(";"),
      (exit) => {
        if (Exit.isSuccess(exit)) {
          const now = Number(exit.value[0]) / 1000
          answers.forEach((answer, index) => answer(replyOf(now, exit.value[index + 1]!)))
        } else if (keys.length > 1 && (Cause.squash(exit.cause) as StoreError).message.includes("CROSSSLOT")) {
          // It is a cluster after all, and nothing was spent.
          this.mixesKeys = false
          keys.forEach((key, index) => this.send({ ...request, keys: [key], answers: [answers[index]!] }))
        } else for (const answer of answers) answer(Exit.failCause(exit.cause))
      }
    )
  }
}
