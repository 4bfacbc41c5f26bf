import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import { uniqueId } from "../../internal/time/random.ts"
import { storeFailure } from "../access.ts"
import { encode } from "../connection/encoding.ts"
import type { QuotaAction, QuotaCall, QuotaTurnReply, Turn } from "../index.ts"
import { LONGEST_MS } from "../longest.ts"
import type { Limits } from "../quotas/meters.ts"
import { aheadFor } from "../waiting/line.ts"
import type { Command, RedisConnection } from "./command.ts"
import { QuotaScriptReply } from "./quotaReply.ts"
import { Stagger } from "./stagger.ts"

export const micros = (millis: number): string => String(Math.max(1, Math.round(Math.min(millis, LONGEST_MS) * 1000)))

/** Small enough that Redis works on one command while this process prepares the next. */
const MOST_AT_ONCE = 32

type OnLate = ((reply: QuotaTurnReply) => void) | undefined

/** The script's action, amount and detail. */
type Words = readonly [string, string, string]

interface Asker {
  readonly key: string
  readonly answer: (exit: Exit.Exit<QuotaTurnReply, StoreError>) => void
  readonly onLate: OnLate
}

interface BatchedRequest {
  readonly limits: Limits
  readonly words: Words
  readonly askers: Array<Asker>
}

const adjustment = (changes: ReadonlyArray<number>, takenAt: number): Words => [
  "Adjust",
  changes.join(),
  String(Math.round(takenAt * 1000))
]

const wordsOf = (action: QuotaAction): Words => {
  if (action._tag === "Refund") return adjustment([-action.cost], action.takenAt)
  if (action._tag === "Reset") return ["Reset", "0", ""]
  return [action._tag, action._tag === "Pause" ? micros(action.forMs) : String(action.cost), ""]
}

const split = (answer: string): ReadonlyArray<string> => answer.split(";")

/** Sends quota actions in order. Takes that are alike and made at the same moment share a command. */
export class RedisQuotas {
  private readonly connection: RedisConnection
  private readonly keys: { mix: boolean }
  private readonly writesLate: boolean
  private readonly answers = new Stagger()
  private pending: BatchedRequest | undefined
  /** Receipts are kept under names that are used again once a command's fate is known, so that they stay few. */
  private readonly client = uniqueId().slice(0, 12)
  private readonly freeReceipts: Array<string> = []
  private receipts = 0
  private serial = 0

  /** `keys.mix` says whether one command may name different keys, which a cluster forbids. */
  constructor(connection: RedisConnection, keys: { mix: boolean }, writesLate: boolean) {
    this.writesLate = writesLate
    this.connection = connection
    this.keys = keys
  }

  act(key: string, limits: Limits, action: QuotaAction): Effect.Effect<QuotaTurnReply, StoreError> {
    return this.run(key, limits, wordsOf(action), action._tag === "Take" ? action.onLate : undefined)
  }

  adjust(
    key: string,
    limits: Limits,
    changes: ReadonlyArray<number>,
    takenAt: number
  ): Effect.Effect<QuotaTurnReply, StoreError> {
    return this.run(key, limits, adjustment(changes, takenAt), undefined)
  }

  takeTurn(
    key: string,
    limits: Limits,
    { calls, lagMs, place = "" }: Turn<QuotaCall>,
    onLate: OnLate
  ): Effect.Effect<QuotaTurnReply, StoreError> {
    const each = calls.map(({ costs, patienceMs }) => `${costs.join()}:${patienceMs === 0 ? 0 : micros(patienceMs)}`)
    return this.run(
      key,
      limits,
      ["Turn", each.join(" "), `${encode(place)} ${micros(aheadFor(lagMs))} ${micros(lagMs)}`],
      onLate
    )
  }

  private run(key: string, limits: Limits, words: Words, onLate: OnLate): Effect.Effect<QuotaTurnReply, StoreError> {
    return Effect.callback((answer) => {
      const open = this.pending
      const joins =
        open?.limits === limits &&
        words[0] === "Take" &&
        open.words[0] === "Take" &&
        open.words[1] === words[1] &&
        (this.keys.mix || open.askers[0]!.key === key)
      if (joins) return open.askers.push({ key, answer, onLate }) === MOST_AT_ONCE ? this.flush() : undefined
      this.pending = { limits, words, askers: [{ key, answer, onLate }] }
      void Promise.resolve().then(this.flush)
      if (open !== undefined) this.send(open)
    })
  }

  private readonly flush = (): void => {
    const request = this.pending
    this.pending = undefined
    if (request !== undefined) this.send(request)
  }

  private send(request: BatchedRequest): void {
    const { askers, limits, words } = request
    const owed = words[0] === "Adjust"
    const spends = owed || words[0] === "Take" || words[0] === "Turn"
    const receipt = spends ? (this.freeReceipts.pop() ?? `r:${this.client}:${this.receipts++}`) : ""
    // What is owed is repeated after a refusal, and so keeps its receipt.
    const settled = (isAnswered: boolean): void => {
      if (spends && (isAnswered || !owed)) this.freeReceipts.push(receipt)
    }
    const args = [receipt, String(++this.serial), ...words]
    for (const { algorithm, burst, limit, per } of limits)
      args.push(algorithm[0]!, String(limit), micros(per), String(burst))

    const late = (parts: ReadonlyArray<string> | undefined): void => {
      settled(parts !== undefined)
      askers.forEach(({ onLate }, index) => {
        const text = parts?.[index + 1]
        if (text !== undefined && !text.startsWith("-")) onLate?.(new QuotaScriptReply(Number(parts![0]) / 1000, text))
      })
    }
    // Its receipt makes it safe to send again, which is how a lost answer is found out.
    const onDoubt = (answer: string | undefined): void =>
      answer !== undefined
        ? late(split(answer))
        : this.connection.call(
            command,
            split,
            (exit, isInDoubt) => isInDoubt || late(Exit.isSuccess(exit) ? exit.value : undefined)
          )
    const command: Command = {
      script: "quota",
      keys: askers.map(({ key }) => key),
      args,
      insists: owed,
      owed,
      onDoubt: spends ? onDoubt : undefined
    }
    this.connection.call(command, split, (exit, isInDoubt) => {
      if (!isInDoubt) settled(Exit.isSuccess(exit))
      if (Exit.isSuccess(exit))
        return this.answers.add(
          () => this.deliver(request, exit.value),
          this.writesLate && askers.length === MOST_AT_ONCE
        )
      if (askers.length > 1 && (Cause.squash(exit.cause) as StoreError).message.includes("CROSSSLOT")) {
        // It is a cluster after all, and nothing was spent.
        this.keys.mix = false
        for (const asker of askers) this.send({ ...request, askers: [asker] })
      } else for (const { answer } of askers) answer(Exit.failCause(exit.cause))
    })
  }

  private deliver(request: BatchedRequest, parts: ReadonlyArray<string>): void {
    const now = Number(parts[0]) / 1000
    const again: Array<Asker> = []
    request.askers.forEach((asker, index) => {
      const text = parts[index + 1]
      if (text === "-2") again.push(asker)
      else if (text === "-1") asker.answer(Exit.fail(storeFailure("The quota's key in Redis holds something else")))
      else if (text === undefined) asker.answer(Exit.fail(storeFailure("The Redis client changed the script's answer")))
      else asker.answer(Exit.succeed(new QuotaScriptReply(now, text)))
    })
    if (again.length > 0) this.send({ ...request, askers: again })
  }
}
