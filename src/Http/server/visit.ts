import * as Cause from "effect/Cause"
import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { type Ending, ListeningFrame } from "../../internal/call/endings.ts"
import { follow } from "../../internal/call/followSignal.ts"
import { inFrame, outerFrame, withFrame } from "../../internal/call/frame.ts"
import { ownTimeouts } from "../../internal/call/outcome.ts"
import { signalOfTry } from "../../internal/call/signal.ts"
import type { Priority } from "../../internal/options/priority.ts"
import { type AnyEffect, type AnyFiber, type Env, envOf } from "../../internal/platform/env.ts"
import { awaitEnd, interrupt, spawnChild } from "../../internal/platform/fibers.ts"
import { setDeadline } from "../../internal/time/stalls.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { Cancellable } from "../../internal/time/timers.ts"
import type { OwnSignal } from "../../Layer/Bulkhead/adaptive/pacer.ts"
import { hubOf } from "../../Telemetry/hub.ts"

/** What a wrapper knows of a request's connection and response. */
export interface Connection {
  /** Aborts when the client leaves. */
  readonly signal?: AbortSignal | undefined
  /** If it is given, the request outlasts its permit, until the wrapper calls `end`. */
  readonly response?: {
    hasBegun(): boolean
    /** Called at the deadline, before the handler can hear of it. */
    timeOut(): void
  }
}

/** The milliseconds from a request's arrival to its deadline, by the server's `timeout` and by the caller's word. */
export interface Allowance {
  readonly own: number
  readonly callers: number
  /** What the more patient callers have lately allowed. An adaptive limit aims at that, so that no caller's haste slows the others. */
  readonly usual: number
}

const MOST_ENDINGS = 100

/** One incoming request, as the calls inside it see it: its deadline, its priority and its signal. */
export class Visit extends ListeningFrame {
  /** The frames inside share this object, since the priority is known only later. */
  override caller: { signal?: AbortSignal | undefined; priority?: Priority | undefined } = {}
  private readonly name: string
  private readonly connection: Connection
  /** The outcomes on which calls inside have given up. */
  private readonly endings = new Set<unknown>()
  private controller: AbortController | undefined
  private context!: Context.Context<never>
  private wasPassedOn = false
  private arrival = 0
  private own = Infinity
  private inside: AnyFiber | undefined
  private timer: Cancellable | undefined
  private onExpiry: (() => void) | undefined

  constructor(name: string, connection: Connection) {
    super(undefined)
    this.name = name
    this.connection = connection
  }

  get signal(): AbortSignal {
    if (this.controller === undefined) follow((this.controller = new AbortController()), this.connection.signal)
    return signalOfTry(this.controller.signal, this.context)
  }

  /** Whether a retry of the request would only repeat what has been tried, or come too late. */
  get isHopeless(): boolean {
    return this.endings.size > 0 || this.isLate
  }

  get isLate(): boolean {
    return this.timeout !== undefined && nowOf(this.env) >= this.timeout.expiresAt
  }

  hear(ending: Ending, outcome: unknown): void {
    if (ending === "passed on") this.wasPassedOn = true
    else if (ending === "resumed") this.endings.delete(outcome)
    else if (this.endings.size < MOST_ENDINGS) this.endings.add(outcome)
  }

  /** What the request tells the server's adaptive limit, if not the usual. It has run `ran` ms, and `latency` is the mean. */
  readonly loadSignal: OwnSignal = (ran, latency) => {
    // The service further on has the deadline and the priority, and sheds for itself. Two limits in a row would starve it.
    if (this.wasPassedOn) return "none"
    const isCutShort = this.stopped !== undefined && this.timeout!.expiresAt < this.arrival + this.own
    const hasLeft = this.controller?.signal.aborted === true || this.connection.signal?.aborted === true
    if (!isCutShort && !(hasLeft && this.stopped === undefined && this.timeout !== undefined)) return undefined
    // A caller's haste is no failure of ours. But the handler's time is at least this long.
    return ran > latency ? "served" : "none"
  }

  arrive(env: Env): void {
    this.parent = outerFrame(env)
    this.caller.signal = this.parent.caller.signal
    this.context = withFrame(env.context, this)
    this.arrival = nowOf(env)
  }

  /** Runs `self` as the request. At the deadline it gives `late` at once, though `self` may take longer to stop. */
  run(self: AnyEffect, fiber: AnyFiber, { callers, own, usual }: Allowance, late: AnyEffect): AnyEffect {
    const ended = (): void => (this.connection.response === undefined || this.stopped ? this.end() : undefined)
    const expiresAt = this.arrival + Math.min(own, callers)
    if (expiresAt === Infinity) return inFrame(self, this)
    this.own = own
    this.timeout = { duration: usual, cooperative: false, expiresAt, repeatedError: undefined }
    return Effect.callback<unknown, unknown, unknown>((resume) => {
      this.onExpiry = () => resume(late)
      if (this.isLate) return this.expire()
      this.spawner = fiber
      this.setTimer()
      const child = spawnChild(
        fiber,
        this.context,
        Effect.withFiber((inside) => ((this.inside = inside), self))
      )
      child.addObserver((exit) => (ended(), resume(exit)))
      return Effect.suspend(() => (interrupt(child), awaitEnd(child)))
    })
  }

  expire(): void {
    if (this.stopped !== undefined) return
    const { env, name, own } = this
    const timeoutMs = this.timeout!.expiresAt - this.arrival
    const reason = new Cause.TimeoutError(`The request to "${name}" passed its deadline of ${Math.round(timeoutMs)} ms`)
    // A call that is cut is judged by its share of our own timeout. So no caller's haste counts against a dependency.
    ownTimeouts.set(reason, { duration: own, waited: own - timeoutMs })
    this.stopped = { reason, timeoutMs: own }
    this.timer?.cancel()
    hubOf(env)?.emit(env, { _tag: "TimedOut", name, timeoutMs })
    this.connection.response?.timeOut()
    this.onExpiry!()
    this.stop(this.inside, this.stopped)
    this.abort(reason)
  }

  abort(reason?: unknown): void {
    ;(this.controller ??= new AbortController()).abort(reason)
  }

  override end(): void {
    this.timer?.cancel()
    // The stages inside must still see why the request was stopped, once its handler has ended.
    if (this.stopped === undefined || this.inside?.pollUnsafe() !== undefined) super.end()
  }

  override timeoutWatcher(): undefined {
    return undefined
  }

  private get env(): Env {
    return envOf(this.context)
  }

  /** The caller's deadline is for the start of the response. A caller that has had enough of a body closes the connection. */
  private setTimer(): void {
    const { arrival, env } = this
    const timeout = this.timeout!
    if (this.ended || timeout.expiresAt === Infinity) return
    this.timer = setDeadline(env, nowOf(env), timeout.expiresAt, () => {
      const ownEnd = arrival + this.own
      if (timeout.expiresAt === ownEnd || this.connection.response?.hasBegun() !== true) return this.expire()
      timeout.expiresAt = ownEnd
      this.setTimer()
    })
  }
}
