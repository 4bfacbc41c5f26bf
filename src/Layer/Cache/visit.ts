/** One call's way through the cache, once its key has been looked up. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import { Frame, outerFrame, shortestTimeout } from "../../internal/call/frame.ts"
import { Ledger } from "../../internal/call/ledger.ts"
import { errorOf, failureOf } from "../../internal/call/outcome.ts"
import { checked } from "../../internal/call/predicates.ts"
import { stoppable } from "../../internal/call/stoppable.ts"
import type { AnyExit, AnyFiber, Env } from "../../internal/platform/env.ts"
import { setDeadline } from "../../internal/time/stalls.ts"
import { nowOf } from "../../internal/time/time.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import type { FlightRequest } from "../SingleFlight/engine.ts"
import type { Flight, FlightTerms } from "../SingleFlight/flight.ts"
import type { Flights } from "../SingleFlight/flights.ts"
import type { Basis, CacheBackend, Lookup, MemoryBackend } from "./backends.ts"
import type { CacheCall, CacheEntry, Settings } from "./options.ts"
import { coversFailure, fateOf, lastMomentBefore, onRead, refreshTimeOf } from "./rules.ts"
import { TOMBSTONE_MS } from "./sharedBackend.ts"

export type CacheRequest = Omit<CacheCall, "key"> & FlightRequest

/** An outcome that replaces the key's entry: a result that is no failure, or an error that is worth keeping. */
export interface Loaded extends Pick<CacheEntry, "ok" | "value">, Pick<CacheCall, "ttlOf"> {
  /** Set if the outcome itself must not be kept. */
  readonly isUnwanted?: boolean
  /** Is told if the result is kept, so that it is not discarded. */
  readonly ledger?: Ledger
}

/** What a visit needs of the engine. */
export interface VisitedCache {
  readonly name: string
  readonly settings: Settings
  readonly flights: Flights
  readonly memory: MemoryBackend
  put(env: Env, backend: CacheBackend, key: string, answer: Loaded, basis: Basis): Effect.Effect<unknown, StoreError>
  mayRefresh(env: Env, key: string): boolean
  refreshFailed(env: Env, key: string): void
}

interface VisitStart {
  readonly call: CacheRequest
  readonly key: string
  readonly fiber: AnyFiber
  readonly ledger: Ledger | undefined
  /** Undefined while the store is broken. */
  readonly backend: CacheBackend | undefined
  readonly found: Lookup
}

export class Visit<A, E, R> {
  private readonly cache: VisitedCache
  private readonly self: Effect.Effect<A, E, R>
  private readonly start: VisitStart
  private readonly entry: CacheEntry | undefined
  /** Remembers what the predicates have said, also outside a spec. */
  private readonly ledger: Ledger

  constructor(cache: VisitedCache, self: Effect.Effect<A, E, R>, start: VisitStart) {
    this.cache = cache
    this.self = self
    this.start = start
    this.entry = start.call.refresh === true ? undefined : start.found.entry
    this.ledger = start.ledger ?? new Ledger([])
  }

  serve(): Effect.Effect<A, E, R> {
    const { cache, entry, ledger } = this
    const { flights, settings } = cache
    const { call, fiber, found, key } = this.start
    // Another process has changed the entry since this one's run began, or since an outage left a copy here.
    if (found.version > 0) {
      flights.supersedeBefore(key, found.version)
      cache.memory.delete(key)
    }
    const { totalTimeout, usualTimeout } = call
    const terms: FlightTerms = { ledger, totalTimeout, usualTimeout, keepLoading: settings.keepLoading }
    const ok = entry?.ok === true
    const read = onRead(ok, this.staleFor, settings)
    const result = read === "stale" && flights.wasLost(key) ? "miss" : read
    this.note(result)
    if (result === "stale" && cache.mayRefresh(fiber, key)) {
      const until = nowOf(fiber) + refreshTimeOf(this.staleFor, settings.staleWhileRevalidate)
      flights.launch(fiber, key, until, (flight) => this.load(flight), terms)
    }
    if (result !== "miss") return ok ? Effect.succeed(entry.value as A) : Effect.fail(entry!.value as E)

    if (call.refresh === true) flights.supersede(key)
    const loaded = Effect.withFiber((waiter) => flights.join(waiter, key, (flight) => this.load(flight), terms))
    return this.mayStandIn ? this.orStale(loaded) : loaded
  }

  private get staleFor(): number {
    return this.entry === undefined ? Infinity : this.start.backend!.staleFor(this.start.fiber, this.entry)
  }

  /** A result that is still within `staleWhileRevalidate` comes here on Workers, when its refresh was lost. */
  private get mayStandIn(): boolean {
    const [ok, { settings }] = [this.entry?.ok === true, this.cache]
    return coversFailure(ok, this.staleFor, settings) || onRead(ok, this.staleFor, settings) === "stale"
  }

  private note(result: "hit" | "miss" | "stale" | "stale-if-error"): void {
    const { fiber } = this.start
    hubOf(fiber)?.emit(fiber, { _tag: "CacheRead", name: this.cache.name, result })
  }

  /** Gives the stale result if the load fails, or takes longer than the caller can wait. */
  private orStale(loaded: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    const { flights, settings } = this.cache
    const { fiber, key } = this.start
    const [now, frame] = [nowOf(fiber), new Frame(outerFrame(fiber))]
    const { deadline } = frame
    const softAt = now + (settings.softTimeout ?? Infinity)
    const at = Math.min(softAt, lastMomentBefore(deadline, now))
    const waited = stoppable<A, E, R, Cause.TimeoutError>(loaded, fiber, frame, (stop) =>
      setDeadline(fiber, now, at, () => {
        if (!this.mayStandIn) return
        // Without a `softTimeout`, the load has as long as the caller would have given it.
        const until =
          softAt === Infinity
            ? deadline + (settings.keepLoading ?? 0)
            : at + refreshTimeOf(this.staleFor, settings.staleIfError)
        flights.prolong(fiber, key, until)
        stop({
          reason: new Cause.TimeoutError("The load took too long"),
          timeoutMs: softAt === Infinity ? shortestTimeout(frame) : until - now
        })
      })
    )
    return Effect.flatMap(Effect.exit(waited), (exit) => {
      if (frame.stopped === undefined && !this.standsInFor(exit)) return exit as Exit.Exit<A, E>
      this.note("stale-if-error")
      return Effect.succeed(this.entry!.value as A)
    })
  }

  /** Whether the stale result replaces this outcome of the load. It never replaces a defect or an interruption. */
  private standsInFor(exit: AnyExit): boolean {
    if (Exit.isFailure(exit) && failureOf(exit.cause) === undefined) return false
    return this.mayStandIn && this.answerIn(exit) === undefined
  }

  /** Undefined if the load has failed. An error that is worth keeping is an answer, not an outage. */
  private answerIn(exit: AnyExit): Loaded | undefined {
    const { ledger } = this
    const { keepError, keepResult, ttlOf = this.cache.settings.ttlOf, when, whenResult } = this.start.call
    const ok = Exit.isSuccess(exit)
    if (!ok && failureOf(exit.cause) === undefined) return undefined
    const value = ok ? exit.value : errorOf(exit)
    const fate = fateOf(ok, value, {
      keepError: checked(keepError ?? when, "cache.keepError", ledger),
      keepResult: checked(keepResult ?? whenResult, "cache.keepResult", ledger),
      isFailure: (result) => ledger.isFailure(result)
    })
    return fate === "failed" ? undefined : { ok, value, ttlOf, ledger, isUnwanted: fate === "removed" }
  }

  private load(flight: Flight): Effect.Effect<A, E, R> {
    const { cache } = this
    const { backend, found, key } = this.start
    flight.version = found.version
    if (backend === undefined) return this.self
    const basis: Basis = { version: found.version, guardUntil: found.guardUntil, hasEntry: found.entry !== undefined }
    const keep = (exit: AnyExit, env: Env): Effect.Effect<void> => {
      const answer = this.answerIn(exit)
      if (answer === undefined && basis.hasEntry && flight.isBackground) {
        if (!flight.superseded) cache.refreshFailed(env, key)
        hubOf(env)?.emit(env, { _tag: "CacheRefreshFailed", name: cache.name, error: errorOf(exit) })
      }
      // A store has forgotten the changes that were made so long ago.
      const isOutdated = flight.superseded || (cache.settings.shared && nowOf(env) - flight.startedAt >= TOMBSTONE_MS)
      if (answer === undefined || isOutdated) return Effect.void
      // A write that fails is reported as an event, and never costs the caller its result.
      return Effect.ignore(cache.put(env, backend, key, answer, basis))
    }
    return Effect.withFiber((env) => Effect.onExitPrimitive(this.self, (exit) => keep(exit, env), true))
  }
}
