import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { StoreError } from "../../Errors.ts"
import type { Env } from "../../internal/env.ts"
import { describeError } from "../../internal/json.ts"
import { nowOf } from "../../internal/time.ts"
import { setTimer } from "../../internal/timers.ts"
import { unrefTimeout } from "../../internal/unref.ts"
import type { ScriptName } from "./scripts.ts"
import type { Send } from "./transport.ts"

const PROBE_GAP_MS = 100
/** Clients queue commands while they are disconnected, so a probe that has no answer is repeated only this often. */
const SILENT_PROBE_GAP_MS = 5000

/** Redis is there and has refused this one command. */
const isRefusal = (error: unknown): boolean =>
  /^(?:ERR|WRONGTYPE|NOPERM|CROSSSLOT|OOM) /.test(String((error as Error | undefined)?.message))

/** Bounds each command in time. Once one has gone unanswered, the rest fail at once until a probe is answered. */
export class Connection {
  private readonly send: Send
  private readonly env: Env
  private readonly timeout: number
  private outage: StoreError | undefined
  private cancelProbe: (() => void) | undefined
  private closed = false

  constructor(send: Send, env: Env, timeout: number) {
    this.send = send
    this.env = env
    this.timeout = timeout
  }

  get isDown(): boolean {
    return this.outage !== undefined
  }

  close(): void {
    this.closed = true
    this.cancelProbe?.()
  }

  run<A>(
    script: ScriptName,
    keys: Array<string>,
    args: Array<string>,
    read: (reply: string) => A
  ): Effect.Effect<A, StoreError> {
    return Effect.callback((resume) => this.call(script, keys, args, read, resume))
  }

  /** Calls `resume` exactly once. */
  call<A>(
    script: ScriptName,
    keys: Array<string>,
    args: Array<string>,
    read: (reply: string) => A,
    resume: (exit: Exit.Exit<A, StoreError>) => void
  ): void {
    if (this.outage !== undefined) return resume(Exit.fail(this.outage))
    const now = nowOf(this.env)
    // An interruption leaves the timer running: callers who all give up sooner would otherwise hide an outage.
    const timer = setTimer(this.env, now, now + this.timeout, () => {
      const error = new StoreError({ reason: "timeout", message: `Redis did not answer within ${this.timeout} ms` })
      this.fail(keys[0]!, error)
      resume(Exit.fail(error))
    })
    const failed = (cause: unknown, refused: boolean = isRefusal(cause)): void => {
      if (!timer!.pending) return
      timer?.cancel()
      const error = new StoreError({
        reason: refused ? "failed" : "unavailable",
        message: `Redis failed: ${describeError(cause)}`,
        cause
      })
      if (!refused) this.fail(keys[0]!, error)
      resume(Exit.fail(error))
    }
    this.post(script, keys, args).then((reply) => {
      if (!timer!.pending) return
      let value: A
      try {
        value = read(String(reply))
      } catch (error) {
        return failed(error, true)
      }
      timer?.cancel()
      resume(Exit.succeed(value))
    }, failed)
  }

  /** Sends a command whatever the state of the connection. */
  post(script: ScriptName, keys: Array<string>, args: Array<string>): PromiseLike<unknown> {
    try {
      return this.send(script, keys, args)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  private fail(key: string, cause: StoreError): void {
    if (this.outage !== undefined || this.closed) return
    this.outage = new StoreError({ reason: "unavailable", message: `Redis is unavailable (${cause.message})`, cause })
    this.probeAfter(PROBE_GAP_MS, key)
  }

  /** It asks about the key that failed, so that in a cluster it reaches the same node. */
  private probeAfter(millis: number, key: string): void {
    this.cancelProbe?.()
    if (this.closed || this.outage === undefined) return
    this.cancelProbe = unrefTimeout(() => {
      const sentAt = nowOf(this.env)
      this.probeAfter(SILENT_PROBE_GAP_MS, key)
      const ended = (answered: boolean): void => {
        if (answered && nowOf(this.env) - sentAt <= this.timeout) this.outage = undefined
        this.probeAfter(answered ? 0 : PROBE_GAP_MS, key)
      }
      this.post("ping", [key], []).then(
        () => ended(true),
        () => ended(false)
      )
    }, millis)
  }
}
