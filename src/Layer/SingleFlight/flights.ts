import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { Frame, frameOf, stopOf, withFrame } from "../../internal/call/frame.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { cleanUp, ifRequestEnds } from "../../internal/call/heartbeat.ts"
import { holding, holdsAround, withHold } from "../../internal/call/holds.ts"
import { isOneShot } from "../../internal/call/thenable.ts"
import type { AnyExit, AnyFiber, Env } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { mailbox, ON_WORKERS } from "../../internal/platform/workers.ts"
import { nowOf } from "../../internal/time/time.ts"
import { setTimer, type Timer } from "../../internal/time/timers.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { RunScope } from "./runScope.ts"

type Load = (flight: Flight) => Effect.Effect<unknown, unknown, unknown>

const MAX_LOST = 10_000

interface Passenger {
  readonly fiber: AnyFiber
  /** Without an exit, the run is gone, and the caller starts again. */
  readonly answer: (exit: AnyExit | undefined) => void
}

/** One run, and the callers who wait for it. */
export class Flight {
  /** Set when its result is out of date before it has arrived. */
  superseded = false
  /** The version of the stored entry that it began from. */
  version = 0
  /** The runs that it is part of, such as a cache's. Its result is as old as theirs. */
  within: ReadonlyArray<Flight> = []
  readonly callers = new Set<Passenger>()
  /** It has no parent, so that no caller's deadline applies to the run. */
  readonly frame = new Frame(undefined)
  fiber: AnyFiber | undefined
  /** While this is pending, a background run goes on without callers. */
  grace: Timer | undefined
  private readonly post = mailbox()

  interrupt(): void {
    this.post(() => this.fiber?.interruptUnsafe())
  }
}

/** Runs that concurrent calls with one key share. */
export class Flights {
  private readonly name: string
  private readonly current = new Map<string, Flight>()
  private readonly background = new Set<Flight>()
  /** On Workers, the keys whose background run ended with its request. */
  private readonly lost = new Set<string>()

  constructor(name: string) {
    this.name = name
  }

  get size(): number {
    return this.current.size
  }

  /** Waits for the key's run, and starts it if there is none. The last caller to leave stops it. */
  join<A, E, R>(fiber: AnyFiber, key: string, run: (flight: Flight) => Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    // A call inside the run would wait for itself, so it runs on its own. Its result is not kept.
    // A stream has one reader.
    if (frameOf(fiber).stream !== undefined) return run(new Flight())
    if (this.current.get(key)?.within.some(({ superseded }) => superseded) === true) this.supersede(key)
    const shared = this.current.get(key)
    if (shared !== undefined && holdsAround(fiber).some(({ owner }) => owner === shared))
      return run(Object.assign(new Flight(), { superseded: true }))
    let joined: readonly [Flight, Passenger] | undefined
    return guarded(
      Effect.callback<A, E, R>((resume) => {
        const running = this.current.get(key)
        const flight = running ?? new Flight()
        const post = mailbox()
        const again = (): Effect.Effect<A, E, R> => this.join(fiber, key, run)
        const caller: Passenger = {
          fiber,
          answer: (exit) => post(() => resume((exit as Exit.Exit<A, E> | undefined) ?? Effect.suspend(again)))
        }
        joined = [flight, caller]
        flight.callers.add(caller)
        if (running !== undefined) return hubOf(fiber)?.emit(fiber, { _tag: "FlightJoined", name: this.name })
        flight.frame.spawner = fiber
        flight.frame.caller = { data: frameOf(fiber).caller.data }
        flight.within = holdsAround(fiber).flatMap(({ owner }) => (owner instanceof Flight ? owner : []))
        this.start(fiber.context, key, flight, run)
      }),
      () => {
        if (joined === undefined) return undefined
        const [flight, caller] = joined
        if (!flight.callers.delete(caller) || flight.callers.size > 0 || flight.grace !== undefined) return undefined
        // Pass on why the last caller left, so that a breaker inside the run can count a timeout.
        const stop = stopOf(fiber)
        flight.frame.stopped = stop && { ...stop, cooperative: false }
        this.forget(key, flight)
        if (!ON_WORKERS) return flight.fiber && Fiber.interrupt(flight.fiber)
        // The run's request may have ended, and the run would then never be seen to stop.
        flight.interrupt()
        return undefined
      }
    )
  }

  /** Starts the key's run with no caller, unless there is one. It is stopped if it still has none after `graceMs`. */
  launch(env: Env, key: string, graceMs: number, run: Load): void {
    if (this.current.has(key)) return
    const flight = new Flight()
    const now = nowOf(env)
    flight.grace = setTimer(env, now, now + graceMs, () => this.endGrace(flight))
    this.background.add(flight)
    this.start(withHold(env.context, undefined), key, flight, run)
  }

  /** Whether the key's last background run was lost with its request, as the next one would be. It says so once. */
  wasLost(key: string): boolean {
    if (ON_WORKERS) cleanUp()
    return this.lost.delete(key)
  }

  /** Lets the key's run finish for its callers, while later calls start anew. */
  supersede(key: string): void {
    const flight = this.current.get(key)
    if (flight === undefined) return
    flight.superseded = true
    this.current.delete(key)
    if (flight.grace !== undefined) this.endGrace(flight)
  }

  supersedeBefore(key: string, version: number): void {
    if ((this.current.get(key)?.version ?? Infinity) < version) this.supersede(key)
  }

  supersedeAll(): void {
    for (const key of this.current.keys()) this.supersede(key)
  }

  close(): void {
    for (const flight of this.background) this.endGrace(flight)
  }

  private start(context: Context.Context<never>, key: string, flight: Flight, run: Load): void {
    this.current.set(key, flight)
    const own = Context.getOrUndefined(context, Scope.Scope) && new RunScope()
    const services = withFrame(own === undefined ? context : Context.add(context, Scope.Scope, own.scope), flight.frame)
    const work = Effect.withFiber((fiber) =>
      holding(
        fiber,
        Effect.suspend(() => run(flight)),
        flight,
        key
      )
    )
    flight.fiber = spawn(
      services,
      own === undefined ? work : Effect.onExitPrimitive(work, (exit) => this.handOver(key, flight, own, exit))
    )
    const end = (exit?: AnyExit): void => {
      heartbeat?.cancel()
      flight.frame.end()
      this.forget(key, flight)
      const callers = [...flight.callers]
      flight.callers.clear()
      // Only one caller could read it, so the others start again.
      const isSpent = exit !== undefined && Exit.isSuccess(exit) && isOneShot(exit.value)
      callers.forEach(({ answer }, index) => answer(isSpent && index > 0 ? undefined : exit))
    }
    const heartbeat = ifRequestEnds(() => {
      if (this.background.has(flight) && this.lost.size < MAX_LOST) this.lost.add(key)
      flight.superseded = true
      end()
    })
    flight.fiber.addObserver(end)
  }

  /** Gives the run's resources to its callers' scopes, or releases them if nobody is left to use them. */
  private handOver(key: string, flight: Flight, own: RunScope, exit: AnyExit): Effect.Effect<void> {
    this.forget(key, flight)
    const loans = Exit.isSuccess(exit) ? [...flight.callers].flatMap(({ fiber }) => own.lendTo(fiber) ?? []) : []
    return Effect.flatMap(Effect.all(loans, { discard: true }), () => own.leave(exit) ?? Effect.void)
  }

  private endGrace(flight: Flight): void {
    flight.grace?.cancel()
    flight.grace = undefined
    if (flight.callers.size === 0) flight.interrupt()
  }

  private forget(key: string, flight: Flight): void {
    flight.grace?.cancel()
    this.background.delete(flight)
    if (this.current.get(key) === flight) this.current.delete(key)
  }
}
