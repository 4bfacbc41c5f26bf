import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import type { Env } from "../../internal/platform/env.ts"
import { makeError } from "../../internal/text/errorClasses.ts"
import { describeError } from "../../Telemetry/json.ts"
import { nowOf } from "../../internal/time/time.ts"
import { setTimer, type Timer } from "../../internal/time/timers.ts"
import { Debts } from "./debts.ts"
import { type Ping, Server } from "./server.ts"

/** The timeout is counted in this many ticks, so that a stall of this process, however long, counts as one. */
const TICKS = 5
/** After this many, the server is pinged. */
const CHECK_TICKS = 2
/** A command that waits behind others, which are being answered, gets up to this many timeouts. */
const MOST_TIMEOUTS = 10

/** How to reach one kind of store. Each request has a key, which decides the server that it goes to. */
export interface Transport<Request, Reply> {
  /** What messages call it. */
  readonly label: string
  /** Nothing piles up while it is silent, so it can be probed often. */
  readonly isBounded?: boolean
  /** It calls `onResent` if the server has answered only that the request must be sent again, behind the others. */
  send(request: Request, onResent: () => void): PromiseLike<Reply>
  keyOf(request: Request): string
  addressOf(key: string): string
  ping(key: string): Request
  /** Whether an error says that the server is there, and has refused this one request. */
  isRefusal(error: unknown): boolean
  /** Hears of a request whose caller has stopped waiting. */
  abandon?(request: Request): void
}

export interface Urgency<Reply> {
  /** It is sent even while its server counts as down. */
  readonly insists?: boolean
  /** It gives something back to the store, so shutdown waits for it. It is repeated while it is refused or, with no `onDoubt`, unanswered. */
  readonly owed?: boolean
  /**
   * For a command that failed, but may have been carried out. Gets the reply if that comes after all. If it never will,
   * it gets undefined once the server is back.
   */
  readonly onDoubt?: ((reply: Reply | undefined, isRefused?: boolean) => void) | undefined
}

/** With `isInDoubt`, the command's `onDoubt` will be called. */
type Resume<A> = (exit: Exit.Exit<A, StoreError>, isInDoubt: boolean) => void

/** Bounds each command in time. Once a server has gone silent, its commands fail at once until a probe is answered. */
export class Connection<Request, Reply> {
  private readonly transport: Transport<Request, Reply>
  private readonly env: Env
  private readonly timeout: number
  private readonly servers = new Map<string, Server>()
  private readonly debts = new Debts()
  private closed = false

  constructor(transport: Transport<Request, Reply>, env: Env, timeout: number) {
    this.transport = transport
    this.env = env
    this.timeout = timeout
  }

  /** Waits for what is owed to the store, for the timeout at most, and then stops all background work. */
  readonly close: Effect.Effect<void> = Effect.map(
    Effect.suspend(() => this.debts.settled(this.timeout)),
    () => {
      this.closed = true
      this.debts.close()
      for (const server of this.servers.values()) server.close()
    }
  )

  run<A>(command: Request & Urgency<Reply>, read: (reply: Reply) => A): Effect.Effect<A, StoreError> {
    return Effect.callback((resume) => this.call(command, read, resume))
  }

  /** Calls `resume` exactly once. */
  call<A>(command: Request & Urgency<Reply>, read: (reply: Reply) => A, resume: Resume<A>): void {
    if (command.owed !== true) return this.send(command, read, resume)
    const debt = this.debts.open()
    const { onDoubt } = command
    const settle = (reply: Reply | undefined, isRefused?: boolean): void => {
      if (isRefused === true || (reply === undefined && onDoubt === undefined)) return debt.later(pay)
      // `onDoubt` may send the command again, which opens a debt of its own.
      onDoubt?.(reply)
      debt.end()
    }
    const pay = (then?: Resume<A>): void =>
      this.send({ ...command, onDoubt: settle }, read, (exit, isInDoubt) => {
        then?.(exit, isInDoubt)
        if (Exit.isFailure(exit) && (Cause.squash(exit.cause) as StoreError).reason === "failed") debt.later(pay)
        else if (!isInDoubt) debt.end()
      })
    pay(resume)
  }

  private send<A>(command: Request & Urgency<Reply>, read: (reply: Reply) => A, resume: Resume<A>): void {
    const { transport } = this
    const key = transport.keyOf(command)
    const server = this.serverOf(key)
    if (server.outage !== undefined && command.insists !== true) return resume(Exit.fail(server.outage), false)
    const { onDoubt } = command
    let number = ++server.sent
    // An interruption leaves this running: callers who all give up sooner would otherwise hide an outage.
    const stop = this.watch(
      server,
      key,
      () => number,
      () => {
        const error = makeError<StoreError>("StoreError", {
          reason: "timeout",
          message: `${transport.label} did not answer within ${this.timeout} ms`
        })
        if (server.highestAnswered < number) server.fail(key, error)
        transport.abandon?.(command)
        resume(Exit.fail(error), true)
      }
    )
    const onReply = (reply: Reply): void => {
      server.answered(number)
      if (!stop()) return onDoubt?.(reply)
      let exit: Exit.Exit<A, StoreError>
      try {
        exit = Exit.succeed(read(reply))
      } catch (cause) {
        exit = Exit.fail(failure(transport.label, "failed", cause))
      }
      resume(exit, false)
    }
    const onResent = (): void => {
      server.answered(number)
      number = ++server.sent
    }
    const onError = (cause: unknown): void => {
      const isRefused = transport.isRefusal(cause)
      const error = failure(transport.label, isRefused ? "failed" : "unavailable", cause)
      const wasWaiting = stop()
      if (isRefused) server.answered(number)
      else server.fail(key, error)
      if (wasWaiting) resume(Exit.fail(error), !isRefused)
      if (onDoubt !== undefined && !(wasWaiting && isRefused) && !this.closed)
        server.whenUp(() => onDoubt(undefined, isRefused))
    }
    try {
      transport.send(command, onResent).then(onReply, onError)
    } catch (error) {
      void Promise.resolve(error).then(onError)
    }
  }

  /** Calls `onSilence` when the server has been silent for the timeout. The result stops it, and says if it was in time. */
  private watch(server: Server, key: string, number: () => number, onSilence: () => void): () => boolean {
    let [answers, silent, ticks] = [server.answers, 0, 0]
    let timer: Timer | undefined
    const arm = (): void => {
      const now = nowOf(this.env)
      timer = setTimer(this.env, now, now + this.timeout / TICKS, tick)
    }
    const tick = (): void => {
      // Answers to earlier commands show that this one only waits its turn. The first tick has seen too little to tell.
      silent = ticks > 0 && server.hasAnsweredBefore(number(), answers) ? 0 : silent + 1
      answers = server.answers
      if (silent === TICKS || ++ticks === TICKS * MOST_TIMEOUTS) return onSilence()
      arm()
      if (silent === CHECK_TICKS && !this.closed) server.check(key)
    }
    arm()
    return () => {
      const isInTime = timer!.pending
      timer!.cancel()
      return isInTime
    }
  }

  private serverOf(key: string): Server {
    const address = this.transport.addressOf(key)
    let server = this.servers.get(address)
    if (server === undefined) {
      this.servers.set(address, (server = new Server(this.transport.label, this.ping)))
      if (this.closed) server.close()
    }
    return server
  }

  private readonly ping: Ping = (key, ended) =>
    this.call(
      {
        ...this.transport.ping(key),
        insists: true,
        onDoubt: (reply) => reply !== undefined && ended("late")
      },
      () => {},
      (exit) => {
        const reason = Exit.isSuccess(exit) ? undefined : (Cause.squash(exit.cause) as StoreError).reason
        const silence = this.transport.isBounded === true ? "failed" : "silent"
        ended(reason === "timeout" ? silence : reason === "unavailable" ? "failed" : "answered")
      }
    )
}

const failure = (label: string, reason: StoreError["reason"], cause: unknown): StoreError =>
  makeError<StoreError>("StoreError", { reason, message: `${label} failed: ${describeError(cause)}`, cause })
