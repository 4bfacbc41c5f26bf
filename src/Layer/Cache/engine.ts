import * as Effect from "effect/Effect"
import type { StoreError } from "../../Errors.ts"
import { frameOf } from "../../internal/call/frame.ts"
import type { Ledger } from "../../internal/call/ledger.ts"
import { reporter } from "../../internal/call/report.ts"
import { KeyTable } from "../../internal/collections/keyTable.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { randomOf } from "../../internal/time/random.ts"
import { nowOf, wallOf } from "../../internal/time/time.ts"
import type { StoreService } from "../../Store/index.ts"
import { Engine } from "../engine.ts"
import { Flights } from "../SingleFlight/flights.ts"
import { type Basis, type CacheBackend, type Lookup, MemoryBackend } from "./backends.ts"
import { customBackend } from "./customBackend.ts"
import type { Settings } from "./options.ts"
import { lifetimeOf, LONGEST_PAUSE_MS, pauseAfter } from "./rules.ts"
import { sharedBackend } from "./sharedBackend.ts"
import { type Loaded, type VisitedCache, type CacheRequest, Visit } from "./visit.ts"

const nothing: Lookup = { entry: undefined, version: 0 }

export class CacheEngine extends Engine<Settings, CacheRequest, StoreError> implements VisitedCache {
  readonly flights: Flights
  readonly memory: MemoryBackend
  backend: CacheBackend
  /** The keys whose latest refreshes have failed. */
  private readonly failing = new KeyTable<{ failures: number; until: number }>(
    ({ until }, now, needsRoom) => now > until + (needsRoom ? 0 : LONGEST_PAUSE_MS)
  )
  private readonly reportTtl = reporter(`The ttlOf of cache "${this.name}" failed, so the result was not kept`)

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
    this.failing.entries.clear()
  }

  /** Sets or removes an entry by hand. Runs that began before the change is stored may not write their results. */
  change(key: string, apply: () => Effect.Effect<unknown, StoreError>): Effect.Effect<void, StoreError> {
    this.flights.supersede(key)
    this.memory.delete(key)
    return Effect.map(apply(), () => this.flights.supersede(key))
  }

  /** Replaces the key's entry. An answer that is not to be kept only removes it. */
  put(env: Env, backend: CacheBackend, key: string, answer: Loaded, basis: Basis): Effect.Effect<unknown, StoreError> {
    const { ok, value } = answer
    this.failing.entries.delete(key)
    const ttl = this.ttlFor(env, answer)
    const lifetime = ttl === undefined ? undefined : lifetimeOf(ok, ttl, this.settings, () => randomOf(env))
    if (!lifetime?.keepMs) return basis.hasEntry ? backend.remove(env, key, basis) : Effect.void
    answer.ledger?.keep(value)
    return backend.write(env, key, { v: 1, ok, value, freshUntil: wallOf(env) + lifetime.freshMs }, lifetime, basis)
  }

  mayRefresh(env: Env, key: string): boolean {
    return (
      this.flights.size < this.settings.maxKeys && nowOf(env) >= (this.failing.entries.get(key)?.until ?? -Infinity)
    )
  }

  refreshFailed(env: Env, key: string): void {
    const now = nowOf(env)
    const pause =
      this.failing.entries.get(key) ??
      this.failing.add(key, now, this.settings.maxKeys, () => ({ failures: 0, until: now }))
    if (pause !== undefined) pause.until = now + pauseAfter(++pause.failures)
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: CacheRequest,
    fiber: AnyFiber,
    ledger?: Ledger
  ): Effect.Effect<A, E | StoreError, R> {
    const { key, onStoreError } = call
    if (key === undefined || frameOf(fiber).stream !== undefined) return self
    const serve = (backend: CacheBackend | undefined, found: Lookup): Effect.Effect<A, E, R> =>
      new Visit(this, self, { call, key, fiber, ledger, backend, found }).serve()
    const from = (backend: CacheBackend): Effect.Effect<A, E | StoreError, R> =>
      Effect.matchEffect(backend.read(fiber, key), {
        onSuccess: (found) => serve(backend, found),
        onFailure: (error) =>
          onStoreError === "fail"
            ? Effect.fail(error)
            : onStoreError === "local"
              ? from(this.memory)
              : serve(undefined, nothing)
      })
    return from(this.backend)
  }

  private backendFor(settings: Settings): CacheBackend {
    if (settings.store !== undefined) return customBackend(this.name, this.access, settings.store, settings)
    return settings.shared ? sharedBackend(this.name, this.access, settings) : this.memory
  }

  /** Undefined if the answer is not to be kept, not even as a stale one. */
  private ttlFor(env: Env, { isUnwanted, ok, ttlOf, value }: Loaded): number | undefined {
    if (isUnwanted === true) return undefined
    if (!ok) return this.settings.errorTtl
    try {
      const given = ttlOf?.(value)
      // The rejection of an async `ttlOf` must not end the process.
      if (given instanceof Promise) given.catch(() => {})
      return given === undefined ? this.settings.ttl : O.wait.read(given, "the result of ttlOf") || undefined
    } catch (error) {
      this.reportTtl(env, error)
      return undefined
    }
  }
}
