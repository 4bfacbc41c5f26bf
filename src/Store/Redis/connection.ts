import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { StoreError } from "../../Errors.ts"
import type { Env } from "../../internal/env.ts"
import { describeError } from "../../internal/json.ts"
import { nowOf } from "../../internal/time.ts"
import { setTimer, type Timer } from "../../internal/timers.ts"
import type { ScriptName } from "./lua/index.ts"
import { type Ping, RedisNode } from "./node.ts"
import type { Send } from "./transport.ts"

/** The timeout is counted in this many ticks, so that a stall of this process, however long, counts as one. */
const TICKS = 5
/** After this many, the node is pinged. */
const CHECK_TICKS = 2
/** A command that waits behind others, which are being answered, gets up to this many timeouts. */
const MOST_TIMEOUTS = 10

/** Redis is there and has refused this one command. The last few are a slot's, while it moves. */
const isRefusal = (error: unknown): boolean =>
  /^(?:ERR|WRONGTYPE|NOPERM|CROSSSLOT|OOM|TRYAGAIN|MOVED|ASK) |^Too many Cluster redirections.*(?:TRYAGAIN|MOVED|ASK)/.test(
    String((error as Error | undefined)?.message)
  )

export interface Command {
  readonly script: ScriptName
  readonly keys: Array<string>
  readonly args: Array<string>
  /** It must keep its place among the others: a release, or a first request for a lease. */
  readonly isUrgent?: boolean
  /** It is sent even while its node counts as down. */
  readonly insists?: boolean
  /**
   * For a command that failed, but may have been carried out. Gets the reply if that comes after all. If it never will,
   * it gets undefined once the node is back.
   */
  readonly onDoubt?: ((reply: string | undefined) => void) | undefined
}

/** With `isInDoubt`, the command's `onDoubt` will be called. */
type Resume<A> = (exit: Exit.Exit<A, StoreError>, isInDoubt: boolean) => void

/** Bounds each command in time. Once a node has gone silent, its commands fail at once until a probe is answered. */
export class Connection {
  private readonly send: Send
  private readonly env: Env
  private readonly timeout: number
  private readonly addressOf: (key: string) => string
  private readonly nodes = new Map<string, RedisNode>()
  private closed = false

  constructor(send: Send, env: Env, timeout: number, addressOf: (key: string) => string) {
    this.send = send
    this.env = env
    this.timeout = timeout
    this.addressOf = addressOf
  }

  close(): void {
    this.closed = true
    for (const node of this.nodes.values()) node.close()
  }

  run<A>(command: Command, read: (reply: string) => A): Effect.Effect<A, StoreError> {
    return Effect.callback((resume) => this.call(command, read, resume))
  }

  /** Calls `resume` exactly once. */
  call<A>(command: Command, read: (reply: string) => A, resume: Resume<A>): void {
    const key = command.keys[0]!
    const node = this.nodeOf(key)
    if (node.outage !== undefined && command.insists !== true) return resume(Exit.fail(node.outage), false)
    const { onDoubt } = command
    const number = ++node.sent
    // An interruption leaves this running: callers who all give up sooner would otherwise hide an outage.
    const stop = this.watch(node, key, number, () => {
      const error = new StoreError({ reason: "timeout", message: `Redis did not answer within ${this.timeout} ms` })
      if (node.highestAnswered < number) node.fail(key, error)
      resume(Exit.fail(error), true)
    })
    const onReply = (reply: unknown): void => {
      node.answered(number)
      if (!stop()) return onDoubt?.(String(reply))
      let exit: Exit.Exit<A, StoreError>
      try {
        exit = Exit.succeed(read(String(reply)))
      } catch (cause) {
        exit = Exit.fail(failure("failed", cause))
      }
      resume(exit, false)
    }
    const onError = (cause: unknown): void => {
      const isRefused = isRefusal(cause)
      const error = failure(isRefused ? "failed" : "unavailable", cause)
      const wasWaiting = stop()
      if (isRefused) node.answered(number)
      else node.fail(key, error)
      if (wasWaiting) resume(Exit.fail(error), !isRefused)
      if (onDoubt !== undefined && !(wasWaiting && isRefused) && !this.closed) node.whenUp(() => onDoubt(undefined))
    }
    try {
      this.send(command.script, command.keys, command.args, command.isUrgent).then(onReply, onError)
    } catch (error) {
      void Promise.resolve(error).then(onError)
    }
  }

  /** Calls `onSilence` when the node has been silent for the timeout. The result stops it, and says if it was in time. */
  private watch(node: RedisNode, key: string, number: number, onSilence: () => void): () => boolean {
    let [answers, silent, ticks] = [node.answers, 0, 0]
    let timer: Timer | undefined
    const arm = (): void => {
      const now = nowOf(this.env)
      timer = setTimer(this.env, now, now + this.timeout / TICKS, tick)
    }
    const tick = (): void => {
      // Answers to earlier commands show that this one only waits its turn. The first tick has seen too little to tell.
      silent = ticks > 0 && node.answers > answers && node.lastAnswered < number ? 0 : silent + 1
      answers = node.answers
      if (silent === TICKS || ++ticks === TICKS * MOST_TIMEOUTS) return onSilence()
      arm()
      if (silent === CHECK_TICKS && !this.closed) node.check(key)
    }
    arm()
    return () => {
      const isInTime = timer!.pending
      timer!.cancel()
      return isInTime
    }
  }

  private nodeOf(key: string): RedisNode {
    const address = this.addressOf(key)
    let node = this.nodes.get(address)
    if (node === undefined) {
      this.nodes.set(address, (node = new RedisNode(this.ping)))
      if (this.closed) node.close()
    }
    return node
  }

  private readonly ping: Ping = (key, ended) =>
    this.call(
      {
        script: "ping",
        keys: [key],
        args: [],
        insists: true,
        onDoubt: (reply) => reply !== undefined && ended("late")
      },
      String,
      (exit) => {
        const reason = Exit.isSuccess(exit) ? undefined : (Cause.squash(exit.cause) as StoreError).reason
        ended(reason === "timeout" ? "silent" : reason === "unavailable" ? "failed" : "answered")
      }
    )
}

const failure = (reason: StoreError["reason"], cause: unknown): StoreError =>
  new StoreError({ reason, message: `Redis failed: ${describeError(cause)}`, cause })
