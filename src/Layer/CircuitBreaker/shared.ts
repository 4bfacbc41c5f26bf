import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { StoreError } from "../../Errors.ts"
import { detached } from "../../internal/call/detached.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { ownWait } from "../../internal/call/waits.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { awaitEnd } from "../../internal/platform/fibers.ts"
import { newHolder } from "../../internal/time/random.ts"
import { nowOf, wallOf } from "../../internal/time/time.ts"
import type { Cancellable } from "../../internal/time/timers.ts"
import { type StoreAccess, storeFailure } from "../../Store/access.ts"
import type { StoreService, Versioned } from "../../Store/index.ts"
import { renewing } from "../../Store/leases/lease.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import { NEVER } from "../../Telemetry/json.ts"
import type { Circuit, CircuitOwner } from "./circuit.ts"
import { openForOf } from "./openFor.ts"
import * as Record from "./record.ts"
import { PROBE_PATIENCE_MS, type ProbeOutcome } from "./state.ts"

/** How long a probe slot or an isolation outlives a process that has died. */
const LEASE_MS = 3000

interface Mirror {
  readonly version: number
  readonly record: Record.CircuitRecord
}

const unseen: Mirror = { version: 0, record: Record.blank }

export interface SharingOwner extends CircuitOwner {
  readonly access: StoreAccess
  circuitOf(key: string, env: Env, now: number): Circuit | undefined
}

/** One of the fleet's probe slots. */
export interface ProbeSlot {
  /** Whether it was free. */
  readonly claim: Effect.Effect<boolean, StoreError>
  end(outcome: ProbeOutcome, cause: unknown): void
}

/**
 * Keeps this process's circuits in step with the store. Each circuit goes on deciding for itself, so no call waits for
 * the store but a probe, and an outage of the store leaves a working local breaker.
 */
export class SharedCircuits {
  private readonly owner: SharingOwner
  private readonly id = newHolder()
  private readonly mirrors = new WeakMap<Circuit, Mirror>()
  /** When a circuit whose probe failed may ask for the next slot. */
  private readonly probeBannedUntil = new WeakMap<Circuit, number>()
  /** The circuits whose trip the store has not heard of. */
  private readonly unshared = new Set<Circuit>()
  private readonly firstRead = Deferred.makeUnsafe<void>()
  /** The store's time less ours. */
  private offset = 0
  private unwatch: (() => void) | undefined

  constructor(owner: SharingOwner) {
    this.owner = owner
  }

  close(): void {
    this.unwatch?.()
    Deferred.doneUnsafe(this.firstRead, Effect.void)
  }

  /** Undefined once the shared state has been read, or has failed to be. */
  ready(fiber: AnyFiber): Effect.Effect<void> | undefined {
    if (this.unwatch === undefined) {
      const env = detached(fiber)
      const { access, name } = this.owner
      // The best guess until the store has answered.
      this.offset = wallOf(env) - nowOf(env)
      this.unwatch = access.storeOf(env).watchCircuits(name, (update) => {
        const failed = !("circuits" in update)
        if (!failed || access.failure === undefined) access.note(env, failed ? update : undefined)
        if (!failed) {
          const now = nowOf(env)
          this.offset = update.now - now
          for (const stored of update.circuits) this.adopt(env, this.owner.circuitOf(stored.key, env, now), stored)
          this.catchUp(env, now)
        }
        Deferred.doneUnsafe(this.firstRead, Effect.void)
      })
    }
    return Deferred.isDoneUnsafe(this.firstRead) ? undefined : ownWait(fiber, Deferred.await(this.firstRead))
  }

  /** Applies `change` to the stored record, again if another process came first. False if it declined. */
  update(env: Env, circuit: Circuit, change: Record.RecordChange): Effect.Effect<boolean, StoreError> {
    return this.owner.access.use(env, (store) => this.write(env, store, circuit, change, 50))
  }

  publish(env: Env, circuit: Circuit, change: Record.RecordChange): AnyFiber {
    const kept = detached(env)
    return this.owner.access.start(kept, (store) => this.write(kept, store, circuit, change, 50))
  }

  vote(env: Env, circuit: Circuit, reason: TripReason, delay: number): void {
    const change = Record.voted(this.id, this.owner.settings.quorum, reason, delay, circuit.trips)
    this.publish(env, circuit, change).addObserver((exit) => {
      if (Exit.isFailure(exit) && this.unshared.size < this.owner.settings.maxKeys) this.unshared.add(circuit)
    })
  }

  withdraw(env: Env, circuit: Circuit): void {
    if (this.id in this.mirrorOf(circuit).record.votes) this.publish(env, circuit, Record.withdrawn(this.id))
  }

  /** Undefined if only this process's circuit is open, so that it probes on its own. */
  slot(fiber: AnyFiber, circuit: Circuit): ProbeSlot | undefined {
    const { open, round } = this.mirrorOf(circuit).record
    if (open === undefined) return undefined
    const { settings } = this.owner
    const env = detached(fiber)
    const holder = newHolder()
    const start = nowOf(env)
    const claim = Effect.suspend(() => this.update(env, circuit, Record.claimed(holder, round, settings, LEASE_MS)))
    let renewal: Cancellable | undefined
    let mayHold = false
    return {
      claim: Effect.suspend(() => {
        if (start < (this.probeBannedUntil.get(circuit) ?? -Infinity)) return Effect.succeed(false)
        mayHold = true
        return Effect.map(ownWait(fiber, claim), (won) => {
          const patient = (): boolean => nowOf(env) - start < (settings.probeTimeout ?? PROBE_PATIENCE_MS)
          if (won)
            renewal = renewing(
              env,
              LEASE_MS,
              Effect.suspend(() => (patient() ? claim : Effect.succeed(false)))
            )
          return (mayHold = won)
        })
      }),
      end: (outcome, cause) => {
        renewal?.cancel()
        if (!mayHold) return
        mayHold = false
        // After a failed probe, let other processes probe first: the fault may be in this one alone.
        const { state } = circuit
        if (state._tag === "Open" && settings.quorum > 1) this.probeBannedUntil.set(circuit, state.until + 1000)
        this.publish(
          env,
          circuit,
          Record.probed(holder, round, settings, outcome, (trips) => openForOf(settings, trips, env, cause))
        )
      }
    }
  }

  /** Isolates the circuit in every process while `inside` runs. */
  isolating(fiber: AnyFiber, circuit: Circuit, inside: Effect.Effect<never>): Effect.Effect<never, StoreError> {
    const env = detached(fiber)
    const holder = newHolder()
    const hold = Effect.suspend(() => this.update(env, circuit, Record.held(holder, LEASE_MS)))
    let renewal: Cancellable | undefined
    return guarded(
      Effect.suspend(() =>
        Effect.flatMap(hold, () => {
          renewal = renewing(env, LEASE_MS, hold)
          return inside
        })
      ),
      () => {
        renewal?.cancel()
        return awaitEnd(this.publish(env, circuit, Record.letGo(holder)))
      }
    )
  }

  /** Shares the trips that the store missed, for the time that they have left. */
  private catchUp(env: Env, now: number): void {
    const circuits = [...this.unshared]
    this.unshared.clear()
    for (const circuit of circuits) {
      const state = circuit.tick(env, now)
      if (state._tag === "Open") this.vote(env, circuit, state.reason, state.until - now)
    }
  }

  private mirrorOf(circuit: Circuit): Mirror {
    return this.mirrors.get(circuit) ?? unseen
  }

  private write(
    env: Env,
    store: StoreService,
    circuit: Circuit,
    change: Record.RecordChange,
    tries: number
  ): Effect.Effect<boolean, StoreError> {
    const { record, version } = this.mirrorOf(circuit)
    const now = Math.round(nowOf(env) + this.offset)
    const next = change(record, now)
    if (next === undefined) return Effect.succeed(false)

    const written = store.writeCircuit(
      { name: this.owner.name, key: circuit.key },
      JSON.stringify(next),
      Record.keepFor(next, now),
      version
    )
    return Effect.flatMap(written, (reply) => {
      this.offset = reply.now - nowOf(env)

      this.adopt(env, circuit, reply)
      if (reply.written) return Effect.succeed(true)
      return tries > 1
        ? this.write(env, store, circuit, change, tries - 1)
        : Effect.fail(storeFailure("Other processes kept changing the circuit"))
    })
  }

  private adopt(env: Env, circuit: Circuit | undefined, stored: Versioned): void {
    if (circuit === undefined) return
    const before = this.mirrorOf(circuit)
    if (stored.version <= before.version) return
    const record = Record.decode(stored.value)
    const now = nowOf(env)
    this.mirrors.set(circuit, { record, version: stored.version })
    circuit.heldUntil = Math.max(...Object.values(record.holds)) - this.offset
    const state = circuit.tick(env, now)
    const reaction = Record.reactionTo(record, before === unseen ? undefined : before.record, state.since + this.offset)
    if (reaction === "open") {
      const { reason, until } = record.open!
      circuit.trips = record.trips
      circuit.open(env, now, until === NEVER ? Infinity : until - this.offset, reason)
    } else if (reaction === "close" && (state._tag !== "Closed" || !state.recovering)) {
      circuit.close(env, now, state._tag !== "Closed")
    }
  }
}
