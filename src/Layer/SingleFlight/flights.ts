import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import { DeadlockError, watchForDeadlock } from "../../internal/call/deadlocks.ts"
import { frameOf, signalOf, stopOf, withFrame } from "../../internal/call/frame.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { cleanUp, ifRequestEnds } from "../../internal/call/heartbeat.ts"
import { holding, holdsAround, withHold } from "../../internal/call/holds.ts"
import { errorOf, isTimeout, ownTimeouts } from "../../internal/call/outcome.ts"
import { isOneShot } from "../../internal/call/thenable.ts"
import type { AnyExit, AnyFiber, Env } from "../../internal/platform/env.ts"
import { spawn, spawnChild } from "../../internal/platform/fibers.ts"
import { mailbox, ON_WORKERS } from "../../internal/platform/workers.ts"
import { nowOf } from "../../internal/time/time.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { timed } from "../timed.ts"
import { Flight, type Passenger, type FlightTerms } from "./flight.ts"
import { RunScope } from "./runScope.ts"

type Load<A = unknown, E = unknown, R = unknown> = (flight: Flight) => Effect.Effect<A, E, R>

const MAX_LOST = 10_000
/** No run is given time in the background once it is this old, so that one that hangs cannot block its key for good. */
const MAX_BACKGROUND_MS = 300_000
/** How often one chain of calls may run a key's load separately, to get out of a deadlock. */
const MAX_DETOURS = 16

/** Undefined if the caller and the run's starter both go by the spec, so that the run's timeout is the caller's too. */
const ownTimeoutOf = (terms: FlightTerms, starter: FlightTerms): number | undefined =>
  (terms.totalTimeout ?? starter.totalTimeout) === undefined ? undefined : timeoutOf(terms)

const timeoutOf = ({ usualTimeout, totalTimeout = usualTimeout }: FlightTerms): number => totalTimeout || Infinity

/** Whether the run has ended by its starter's own signal or `totalTimeout`, which say nothing to a caller with these terms. */
const endedByStarter = ({ frame, terms: starter }: Flight, exit: AnyExit, terms: FlightTerms): boolean => {
  if (Exit.isSuccess(exit)) return false
  const error = errorOf(exit)
  if (error === undefined) return frame.caller.starter?.aborted === true
  return (
    isTimeout(error) &&
    ownTimeouts.get(error)?.duration === timeoutOf(starter) &&
    ownTimeoutOf(terms, starter) !== undefined
  )
}

/** A caller whose time is up takes the starter's timeout for its own. An interruption would tell it nothing. */
const isWanted = (env: Env, exit: AnyExit): boolean =>
  signalOf(env)?.aborted !== true && (errorOf(exit) === undefined || frameOf(env).deadline > nowOf(env))

/** Runs that concurrent calls with one key share. */
export class Flights {
  private readonly name: string
  private readonly current = new Map<string, Flight>()
  private readonly background = new Map<Flight, string>()
  /** On Workers, the keys whose background run ended with its request. */
  private readonly lost = new Set<string>()
  private closed = false

  constructor(name: string) {
    this.name = name
  }

  get size(): number {
    return this.current.size
  }

  /** Waits for the key's run, and starts it if there is none. The last caller to leave stops it. */
  join<A, E, R>(fiber: AnyFiber, key: string, run: Load<A, E, R>, terms: FlightTerms): Effect.Effect<A, E, R> {
    // A stream has one reader.
    if (frameOf(fiber).stream !== undefined) return run(new Flight(fiber))
    if (this.current.get(key)?.within.some(({ superseded }) => superseded) === true) this.supersede(key)
    const shared = this.current.get(key)
    // A call inside the run would wait for itself.
    if (shared !== undefined && holdsAround(fiber).some(({ owner }) => owner === shared))
      return this.detour(fiber, key, run)
    const wait = Effect.withFiber((waiter) => this.wait(waiter, key, run, terms))
    // The starter's `totalTimeout` is inside the run. A spec's types have the `TimeoutError` already.
    const limit = { duration: (shared && ownTimeoutOf(terms, shared.terms)) ?? Infinity, cooperative: false }
    return timed(wait, fiber, limit, this.name, undefined, "totalTimeout") as Effect.Effect<A, E, R>
  }

  /** Starts the key's run with no caller, unless there is one. It is stopped if it still has none at `until`. */
  launch(env: Env, key: string, until: number, run: Load, terms: FlightTerms): void {
    if (this.closed || this.current.has(key)) return
    const flight = new Flight(env, terms)
    this.keepGoing(env, key, flight, until)
    this.start(withHold(env.context, undefined), env, key, flight, run)
  }

  /** Lets the key's run go on without callers until that time. */
  prolong(env: Env, key: string, until: number): void {
    const flight = this.current.get(key)
    if (flight !== undefined) this.keepGoing(env, key, flight, Math.min(until, flight.startedAt + MAX_BACKGROUND_MS))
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
    if (flight.grace !== undefined) this.endGrace(key, flight)
  }

  supersedeBefore(key: string, version: number): void {
    if ((this.current.get(key)?.version ?? Infinity) < version) this.supersede(key)
  }

  supersedeAll(): void {
    for (const key of this.current.keys()) this.supersede(key)
  }

  close(): void {
    this.closed = true
    for (const [flight, key] of this.background) this.endGrace(key, flight)
  }

  private wait<A, E, R>(fiber: AnyFiber, key: string, run: Load<A, E, R>, terms: FlightTerms): Effect.Effect<A, E, R> {
    let leave: (() => Effect.Effect<unknown> | undefined) | undefined
    // It gives what the call does next, so that the call has left the run by then.
    const next = Effect.callback<Effect.Effect<A, E, R>>((resume) => {
      const running = this.current.get(key)
      const flight = running ?? new Flight(fiber, terms)
      const post = mailbox()
      const goOn = (then: Effect.Effect<A, E, R>): void => post(() => resume(Effect.succeed(then)))
      const caller: Passenger = {
        fiber,
        answer: (exit) =>
          exit === undefined || (running !== undefined && endedByStarter(flight, exit, terms) && isWanted(fiber, exit))
            ? goOn(Effect.suspend(() => this.join(fiber, key, run, terms)))
            : goOn(exit as Exit.Exit<A, E>)
      }
      const giveUp = (): void => goOn(Effect.suspend(() => this.detour(fiber, key, run)))
      const nesting = running && watchForDeadlock(fiber, { owner: running, key, isOptional: true, giveUp })
      leave = () => (nesting?.cancel(), this.leave(key, flight, caller, terms))
      flight.callers.add(caller)
      if (running !== undefined) {
        if (running.terms.ledger !== undefined) terms.ledger?.join(running.terms.ledger)
        return hubOf(fiber)?.emit(fiber, { _tag: "FlightJoined", name: this.name })
      }
      flight.frame.spawner = fiber
      flight.within = holdsAround(fiber).flatMap(({ owner }) => (owner instanceof Flight ? owner : []))
      this.start(fiber.context, fiber, key, flight, run)
    })
    return Effect.flatten(guarded(next, () => leave?.()))
  }

  private leave(
    key: string,
    flight: Flight,
    caller: Passenger,
    { keepLoading = 0 }: FlightTerms
  ): Effect.Effect<unknown> | undefined {
    const { fiber } = caller
    if (!flight.callers.delete(caller) || flight.callers.size > 0) return undefined
    flight.leftFor = stopOf(fiber)
    this.keepGoing(fiber, key, flight, nowOf(fiber) + keepLoading)
    if (flight.grace !== undefined) return undefined
    this.endGrace(key, flight)
    // On Workers the run's request may have ended, and the run would then never be seen to stop.
    return ON_WORKERS ? undefined : flight.fiber && Fiber.await(flight.fiber)
  }

  /** Runs the load separately, and does not keep its result. Loads that ask for each other would come back here without end. */
  private detour<A, E, R>(fiber: AnyFiber, key: string, run: Load<A, E, R>): Effect.Effect<A, E, R> {
    const before = holdsAround(fiber).filter((hold) => hold.owner === this && hold.key === key)
    if (before.length >= MAX_DETOURS)
      return Effect.die(
        new DeadlockError(`The loads of policy "${this.name}" ask for each other's keys, and waiting would deadlock`)
      )
    return holding(fiber, run(Object.assign(new Flight(fiber), { superseded: true })), this, key)
  }

  private start(context: Context.Context<never>, env: Env, key: string, flight: Flight, run: Load): void {
    this.current.set(key, flight)
    const { data, priority } = frameOf(env).caller
    flight.frame.caller = { data, priority, starter: signalOf(env) }
    flight.terms.ledger?.enter()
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
    const whole =
      own === undefined ? work : Effect.onExitPrimitive(work, (exit) => this.handOver(key, flight, own, exit))
    const { spawner } = flight.frame
    flight.fiber = spawner === undefined ? spawn(services, whole) : spawnChild(spawner, services, whole)
    const end = (exit?: AnyExit): void => {
      if (flight.frame.ended) return
      heartbeat?.cancel()
      flight.frame.end()
      this.forget(key, flight)
      const callers = [...flight.callers]
      flight.callers.clear()
      // Only one caller could read it, so the others start again.
      const isSpent = exit !== undefined && Exit.isSuccess(exit) && isOneShot(exit.value)
      callers.forEach(({ answer }, index) => answer(isSpent && index > 0 ? undefined : exit))
      flight.terms.ledger?.leave()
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

  private keepGoing(env: Env, key: string, flight: Flight, until: number): void {
    if (this.closed || flight.superseded || until <= nowOf(env)) return
    this.background.set(flight, key)
    flight.prolong(env, until, () => this.endGrace(key, flight))
  }

  private endGrace(key: string, flight: Flight): void {
    flight.endGrace()
    if (flight.callers.size > 0) return
    this.forget(key, flight)
    flight.stop()
  }

  private forget(key: string, flight: Flight): void {
    flight.endGrace()
    this.background.delete(flight)
    if (this.current.get(key) === flight) this.current.delete(key)
  }
}
