import type { StoreError } from "../../Errors.ts"
import { makeError } from "../../internal/text/errorClasses.ts"
import { unrefTimeout } from "../../internal/time/unref.ts"

const PROBE_GAP_MS = 100
/** Clients queue commands while they are disconnected, so a probe that has no answer is repeated only this often. */
const SILENT_PROBE_GAP_MS = 5000
const MOST_TASKS = 10_000
const LATEST = 512

/** Calls back with whether the server answered in time, and perhaps later again, if the answer comes after all. */
export type Ping = (key: string, ended: (result: "answered" | "failed" | "silent" | "late") => void) => void

/** What is known of one server of a store. Commands are numbered as they are sent. */
export class Server {
  /** While this is set, commands fail at once. */
  outage: StoreError | undefined
  sent = 0
  /** How many answers have come, and the highest number that has been answered. */
  answers = 0
  highestAnswered = 0
  /** The numbers of the latest answers, as a ring. */
  private readonly latest: Array<number> = []
  private readonly label: string
  private readonly ping: Ping
  private isChecking = false
  private cancelProbe: (() => void) | undefined
  private tasks: Array<() => void> = []
  private closed = false

  constructor(label: string, ping: Ping) {
    this.label = label
    this.ping = ping
  }

  answered(number: number): void {
    this.latest[this.answers++ % LATEST] = number
    this.highestAnswered = Math.max(this.highestAnswered, number)
  }

  /** Whether a command that was sent before `number` has been answered, since there had been `answers`. */
  hasAnsweredBefore(number: number, answers: number): boolean {
    for (let at = this.answers - 1; at >= Math.max(answers, this.answers - LATEST); at--)
      if (this.latest[at % LATEST]! < number) return true
    return false
  }

  /** Sends a ping behind a slow command. If that is answered first, the fault is the command's and not the server's. */
  check(key: string): void {
    if (this.isChecking || this.outage !== undefined) return
    this.isChecking = true
    this.ping(key, () => (this.isChecking = false))
  }

  fail(key: string, cause: StoreError): void {
    if (this.outage !== undefined || this.closed) return
    this.outage = makeError<StoreError>("StoreError", {
      reason: "unavailable",
      message: `${this.label} is unavailable (${cause.message})`,
      cause
    })
    this.probeAfter(PROBE_GAP_MS, key)
  }

  /** Runs `task` once the server is back. */
  whenUp(task: () => void): void {
    if (this.outage === undefined) task()
    else if (this.tasks.length < MOST_TASKS) this.tasks.push(task)
  }

  close(): void {
    this.closed = true
    this.tasks = []
    this.cancelProbe?.()
  }

  /** It asks about the key that failed, so that it reaches this server, or the one that has taken over. */
  private probeAfter(millis: number, key: string): void {
    this.cancelProbe?.()
    if (this.closed || this.outage === undefined) return
    const gaps = { failed: PROBE_GAP_MS, silent: SILENT_PROBE_GAP_MS, late: 0 }
    this.cancelProbe = unrefTimeout(
      () => this.ping(key, (result) => (result === "answered" ? this.recover() : this.probeAfter(gaps[result], key))),
      millis
    )
  }

  private recover(): void {
    this.outage = undefined
    this.cancelProbe?.()
    for (const task of this.tasks.splice(0)) task()
  }
}
