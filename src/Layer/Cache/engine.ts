import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { frameOf } from "../../internal/call/frame.ts"
import { errorOf, failureOf } from "../../internal/call/outcome.ts"
import { randomOf } from "../../internal/time/random.ts"
import { nowOf, wallOf } from "../../internal/time/time.ts"
import type { StoreService } from "../../Store/index.ts"
import { hubOf } from "../../Telemetry/hub.ts"
import { Engine } from "../engine.ts"
import { type Flight, Flights } from "../SingleFlight/flights.ts"
import type { Target } from "../target.ts"
import { type Basis, type CacheBackend, type Lookup, MemoryBackend } from "./backends.ts"
import { customBackend } from "./customBackend.ts"
import type { CacheCall, Settings } from "./options.ts"
import { coversFailure, isKept, lifetimeOf, onRead, refreshTimeOf } from "./rules.ts"
import { sharedBackend, TOMBSTONE_MS } from "./sharedBackend.ts"

/** In a spec, a call without a key goes past the cache. */
type CacheRequest = Omit<CacheCall, "key"> & Target

const nothing: Lookup = { entry: undefined, version: 0 }

export class CacheEngine extends Engine<Settings, CacheRequest, StoreError> {
  readonly flights: Flights
  readonly memory: MemoryBackend
  backend: CacheBackend

  constructor(name: string, settings: Settings, store: StoreService | undefined) {
    super("cache", name, settings, store)
    this.flights = new Flights(name)
    this.memory = new MemoryBackend(settings)
    this.backend = this.backendFor(settings)
  }

  override configure(settings: Settings): void {
    if (settings.version !== this.settings.version) this.clear()
    this.settings = settings
    this.backend = this.backendFor(settings)
    this.memory.configure(settings)
  }

  override close(): void {
    this.flights.close()
  }

  report(): { readonly size: number; readonly running: number } {
    return { size: this.memory.count, running: this.flights.size }
  }

  clear(): void {
    this.flights.supersedeAll()
    this.memory.clear()
  }

  /** Sets or removes an entry by hand. Runs that began before the change is stored may not write their results. */
  change(key: string, apply: () => Effect.Effect<unknown, StoreError>): Effect.Effect<void, StoreError> {
    this.flights.supersede(key)
    this.memory.delete(key)
    return Effect.map(apply(), () => this.flights.supersede(key))
  }

  put(
    env: Env,
    backend: CacheBackend,
    key: string,
    ok: boolean,
    value: unknown,
    basis: Basis
  ): Effect.Effect<unknown, StoreError> {
    const lifetime = lifetimeOf(ok, this.settings, () => randomOf(env))
    return lifetime.keepMs === 0
      ? Effect.void
      : backend.write(env, key, { v: 1, ok, value, freshUntil: wallOf(env) + lifetime.freshMs }, lifetime, basis)
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: CacheRequest,
    fiber: AnyFiber
  ): Effect.Effect<A, E | StoreError, R> {
    const { key, onStoreError } = call
    if (key === undefined || frameOf(fiber).stream !== undefined) return self
    const from = (backend: CacheBackend): Effect.Effect<A, E | StoreError, R> =>
      Effect.matchEffect(backend.read(fiber, key), {
        onSuccess: (found) => this.serve(self, call, key, fiber, backend, found),
        onFailure: (error) =>
          onStoreError === "fail"
            ? Effect.fail(error)
            : onStoreError === "local"
              ? from(this.memory)
              : this.serve(self, call, key, fiber, undefined, nothing)
      })
    return from(this.backend)
  }

  private backendFor(settings: Settings): CacheBackend {
    if (settings.store !== undefined) return customBackend(this.name, this.access, settings.store, settings)
    return settings.shared ? sharedBackend(this.name, this.access, settings) : this.memory
  }

  private serve<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: CacheRequest,
    key: string,
    fiber: AnyFiber,
    backend: CacheBackend | undefined,
    found: Lookup
  ): Effect.Effect<A, E, R> {
    const { name, settings } = this
    const entry = call.refresh === true ? undefined : found.entry
    const staleFor = (): number => (entry === undefined ? Infinity : backend!.staleFor(fiber, entry))
    const note = (result: "hit" | "miss" | "stale" | "stale-if-error"): void =>
      hubOf(fiber)?.emit(fiber, { _tag: "CacheRead", name, result })
    const run = (flight: Flight): Effect.Effect<A, E, R> => {
      flight.version = found.version
      if (backend === undefined) return self
      const basis = { version: found.version, guardUntil: found.guardUntil, startedAt: nowOf(fiber) }
      return Effect.onExitPrimitive(self, (exit) => this.keep(exit, call, key, flight, backend, basis), true)
    }
    // Another process has changed the entry since this one's run began, or since an outage left a copy here.
    if (found.version > 0) {
      this.flights.supersedeBefore(key, found.version)
      this.memory.delete(key)
    }

    const ok = entry?.ok === true
    const stale = staleFor()
    const read = onRead(ok, stale, settings)
    const result = read === "stale" && this.flights.wasLost(key) ? "miss" : read
    const mayStandIn = (): boolean =>
      coversFailure(ok, staleFor(), settings) || (read === "stale" && onRead(ok, staleFor(), settings) === "stale")
    note(result)
    if (result === "stale" && this.flights.size < settings.maxKeys)
      this.flights.launch(fiber, key, refreshTimeOf(stale, settings), (flight) => this.reportFailure(run(flight)))
    if (result !== "miss") return ok ? Effect.succeed(entry.value as A) : Effect.fail(entry!.value as E)

    if (call.refresh === true) this.flights.supersede(key)
    const fetched = this.flights.join(fiber, key, run)
    if (!mayStandIn()) return fetched
    return Effect.catchCause(fetched, (cause) => {
      const failure = failureOf(cause)
      // An error that is worth keeping is an answer, not an outage.
      if (failure === undefined || !mayStandIn() || isKept(false, failure.error, call)) return Effect.failCause(cause)
      note("stale-if-error")
      return Effect.succeed(entry!.value as A)
    })
  }

  private reportFailure<A, E, R>(refresh: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    return Effect.withFiber((env) =>
      Effect.onExitPrimitive(refresh, (exit) => {
        if (Exit.isFailure(exit))
          hubOf(env)?.emit(env, { _tag: "CacheRefreshFailed", name: this.name, error: errorOf(exit) })
        return undefined
      })
    )
  }

  /** A write that fails is reported as an event, and never costs the caller its result. */
  private keep(
    exit: Exit.Exit<unknown, unknown>,
    call: CacheRequest,
    key: string,
    flight: Flight,
    backend: CacheBackend,
    basis: Basis & { readonly startedAt: number }
  ): Effect.Effect<void> | undefined {
    const ok = Exit.isSuccess(exit)
    const failure = ok ? undefined : failureOf(exit.cause)
    const value = ok ? exit.value : failure?.error
    if ((!ok && failure === undefined) || !isKept(ok, value, call)) return undefined
    return Effect.withFiber((env) => {
      // A store has forgotten the changes that were made so long ago.
      if (flight.superseded || (this.settings.shared && nowOf(env) - basis.startedAt >= TOMBSTONE_MS))
        return Effect.void
      return Effect.ignore(this.put(env, backend, key, ok, value, basis))
    })
  }
}
