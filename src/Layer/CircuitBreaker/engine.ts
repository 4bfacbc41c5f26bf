import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { CircuitOpenError, type StoreError } from "../../Errors.ts"
import { detached } from "../../internal/detached.ts"
import { type AnyFiber, type Env, retain } from "../../internal/env.ts"
import { awaitEnd, guarded, spawn } from "../../internal/fibers.ts"
import { frameOf, measured, ownWait, stoppedBy } from "../../internal/frame.ts"
import { KeyTable } from "../../internal/keyTable.ts"
import { type Judge, verdictOf } from "../../internal/outcome.ts"
import { randomOf } from "../../internal/random.ts"
import { toEffect } from "../../internal/thenable.ts"
import { nowOf } from "../../internal/time.ts"
import { setTimer, type Timer } from "../../internal/timers.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import { redacted } from "../../Telemetry/hub.ts"
import { Engine } from "../engine.ts"
import { Circuit } from "./circuit.ts"
import type { CircuitBreakerCall, HealthCheck, Settings } from "./options.ts"
import { SharedCircuits, type SharingOwner, type Slot } from "./shared.ts"
import { admit, afterProbe, type HalfOpen, type ProbeOutcome, probeOutcomeOf } from "./state.ts"
import { OutcomeWindow } from "./trip.ts"
import { reportOf } from "./view.ts"

type Failure = CircuitOpenError | StoreError

const HEALTH_CHECK_TIMEOUT_MS = 10_000

const failureIn = (exit: Exit.Exit<unknown, unknown>, env: Env): unknown =>
  Exit.isSuccess(exit)
    ? undefined
    : Cause.hasInterruptsOnly(exit.cause)
      ? stoppedBy(frameOf(env))?.stopped?.reason
      : Cause.squash(exit.cause)

const isHealthy = (check: HealthCheck, circuit: Circuit): Effect.Effect<boolean> =>
  Effect.matchCause(
    Effect.isEffect(check)
      ? check
      : Effect.scoped(
          Effect.flatMap(Effect.abortSignal, (signal) => toEffect(check({ key: circuit.key || undefined, signal })))
        ),
    {
      onSuccess: (result) => result !== false,
      onFailure: (cause) => {
        circuit.lastFailure = redacted(Cause.squash(cause))
        return false
      }
    }
  )

/** Admits calls to the circuits of one policy, and counts their outcomes. */
export class CircuitBreakerEngine extends Engine<Settings, CircuitBreakerCall, Failure> implements SharingOwner {
  readonly notClosed = new Set<Circuit>()
  readonly table = new KeyTable<Circuit>((circuit, now, needsRoom) => {
    circuit.dropped = circuit.droppable(now, needsRoom)
    if (circuit.dropped && this.notClosed.has(circuit)) this.forgotten.push(circuit)
    return circuit.dropped
  })
  readonly stateCounts = { Closed: 0, Open: 0, HalfOpen: 0, Isolated: 0 }
  private readonly forgotten: Array<Circuit> = []
  private readonly checks = new Map<Circuit, AnyFiber>()
  private sharing: SharedCircuits | undefined

  get shared(): SharedCircuits | undefined {
    return this.settings.shared ? (this.sharing ??= new SharedCircuits(this)) : undefined
  }

  override configure(settings: Settings, env: Env): void {
    const { window, windowCalls } = this.settings
    this.settings = settings
    if (!settings.shared) this.stopSharing()
    if (window === settings.window && windowCalls === settings.windowCalls) return
    const now = nowOf(env)
    for (const circuit of this.table.entries.values())
      circuit.outcomes = new OutcomeWindow(settings, now, circuit.outcomes.counts(now))
  }

  override close(): void {
    this.stopSharing()
    for (const check of this.checks.values()) check.interruptUnsafe()
  }

  report(env: Env): object {
    return reportOf(this.table.entries, this.notClosed, env)
  }

  override isDegraded(): boolean {
    return this.notClosed.size > 0 || super.isDegraded()
  }

  circuitOf(key: string, env: Env, now: number): Circuit | undefined {
    const circuit =
      this.table.entries.get(key) ?? this.table.add(key, now, this.settings.maxKeys, () => new Circuit(this, key, now))
    while (this.forgotten.length > 0) this.forgotten.pop()!.forget(env, now)
    return circuit
  }

  tripped(circuit: Circuit, env: Env, reason: TripReason, delay: number): void {
    this.shared?.vote(env, circuit, reason, delay)
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: CircuitBreakerCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | Failure, R> {
    const { key = "" } = call
    if (this.settings.shared) {
      const reading = this.shared!.ready(fiber)
      if (reading !== undefined) return Effect.flatMap(reading, () => this.protect(self, call, fiber))
      const { failure } = this.access
      if (failure !== undefined && call.onStoreError === "allow") return self
      if (failure !== undefined && call.onStoreError === "fail") return Effect.fail(failure)
    }
    const circuit = this.table.entries.get(key) ?? this.circuitOf(key, fiber, nowOf(fiber))
    return circuit === undefined
      ? this.deny(self, fiber, key, "too-many-keys")
      : this.run(self, call, fiber, circuit, true)
  }

  /** Starts the health check if one is due and none is running, and gives its fiber. */
  startCheck(circuit: Circuit, env: Env): AnyFiber | undefined {
    const { healthCheck, probeTimeout = HEALTH_CHECK_TIMEOUT_MS } = this.settings
    if (healthCheck === undefined || circuit.state._tag !== "HalfOpen" || this.checks.has(circuit)) return undefined
    const { epoch } = circuit
    const judge = { whenResult: (healthy: unknown) => healthy === false }
    // Runs in its own fiber, so that a caller's timeout cannot cancel it.
    const checking = Effect.withFiber((fiber) => {
      this.checks.set(circuit, fiber)
      const unavailable = (): Effect.Effect<never> => Effect.interrupt
      return Effect.whileLoop({
        while: () => circuit.epoch === epoch && admit(circuit.state, this.settings, nowOf(fiber), () => 0) === "probe",
        body: () =>
          this.probe(isHealthy(healthCheck, circuit), judge, fiber, circuit, probeTimeout, unavailable, () =>
            fiber.interruptUnsafe()
          ),
        step: () => {}
      })
    })
    const check = spawn(detached(env).context, checking)
    check.addObserver(() => this.checks.delete(circuit))
    return check
  }

  private stopSharing(): void {
    this.sharing?.close()
    this.sharing = undefined
  }

  private deny<A, E, R>(
    self: Effect.Effect<A, E, R>,
    env: Env,
    key: string,
    reason: CircuitOpenError["reason"],
    wait?: number
  ): Effect.Effect<A, E | CircuitOpenError, R> {
    const enforced = this.settings.mode !== "observe"
    const error = this.rejected(env, CircuitOpenError, key, reason, wait, enforced)
    return enforced ? Effect.fail(error) : self
  }

  private run<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: Judge,
    fiber: AnyFiber,
    circuit: Circuit,
    mayCheck: boolean
  ): Effect.Effect<A, E | Failure, R> {
    const seen = circuit.state
    if (seen._tag === "Closed" && !seen.recovering) return this.count(self, call, fiber, circuit)
    const { settings } = this
    const now = nowOf(fiber)
    const state = circuit.tick(fiber, now)
    const decision = admit(state, settings, now, () => randomOf(fiber))
    if (decision === "pass") return this.count(self, call, fiber, circuit)
    if (decision !== "probe")
      return this.deny(self, fiber, circuit.key, decision, state._tag === "Open" ? state.until - now : undefined)

    const busy = (): Effect.Effect<A, E | Failure, R> => this.deny(self, fiber, circuit.key, "half-open")
    if (settings.healthCheck === undefined) return this.probe(self, call, fiber, circuit, settings.probeTimeout, busy)
    const check = mayCheck ? this.startCheck(circuit, fiber) : undefined
    if (check === undefined || settings.mode === "observe") return busy()
    // The call that started the check waits for it. Otherwise, with little traffic, every call would be refused.
    return Effect.flatMap(ownWait(fiber, awaitEnd(check)), () => this.run(self, call, fiber, circuit, false))
  }

  private count<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: Judge,
    fiber: AnyFiber,
    circuit: Circuit
  ): Effect.Effect<A, E, R> {
    const { epoch } = circuit
    return measured(fiber, self, (exit, ran, now) => {
      const verdict = verdictOf(exit, call, fiber, ran)
      if (verdict === "ignored" || circuit.epoch !== epoch) return
      // The key table may have dropped this circuit while the call ran.
      const current = circuit.dropped ? this.circuitOf(circuit.key, fiber, now) : circuit
      if (current?.state._tag === "Closed")
        current.record(fiber, now, verdict, ran, verdict === "success" ? undefined : failureIn(exit, fiber))
    })
  }

  private probe<A, E, R>(
    self: Effect.Effect<A, E, R>,
    judge: Judge,
    fiber: AnyFiber,
    circuit: Circuit,
    timeout: number | undefined,
    busy: () => Effect.Effect<A, E | Failure, R>,
    onTimeout?: () => void
  ): Effect.Effect<A, E | Failure, R> {
    const { epoch } = circuit
    const env = retain(fiber)
    let taken = false
    let slot: Slot | undefined
    let timer: Timer | undefined

    const end = (outcome: ProbeOutcome): undefined => {
      if (!taken) return
      taken = false
      timer?.cancel()
      if (circuit.epoch === epoch) {
        const state = circuit.state as HalfOpen
        const { next, score } = afterProbe({ ...state, running: state.running - 1 }, outcome, this.settings)
        circuit.state = score
        if (next === "close") {
          circuit.close(env, nowOf(env), true)
          this.shared?.withdraw(env, circuit)
        } else if (next !== undefined) {
          const delay = circuit.trip(env, nowOf(env), next)
          if (slot === undefined) this.tripped(circuit, env, next, delay)
        }
      }
      slot?.end(outcome)
    }

    const attempt = (): Effect.Effect<A, E, R> => {
      const now = nowOf(fiber)
      timer = setTimer(fiber, now, now + (timeout ?? Infinity), () => {
        end("probeTimeout")
        onTimeout?.()
      })
      return measured(fiber, self, (exit, ran) => {
        const outcome = probeOutcomeOf(verdictOf(exit, judge, fiber, ran), ran, this.settings)
        if (outcome === undefined) return
        if (Exit.isFailure(exit) && circuit.epoch === epoch) circuit.lastFailure = redacted(failureIn(exit, fiber))
        end(outcome)
      })
    }

    return guarded(
      () => {
        const { state } = circuit
        const now = nowOf(fiber)
        // Another fiber may have run since the decision.
        if (
          circuit.epoch !== epoch ||
          state._tag !== "HalfOpen" ||
          admit(state, this.settings, now, () => 0) !== "probe"
        )
          return busy()
        circuit.state = { ...state, running: state.running + 1, lastProbeAt: now }
        taken = true
        slot = this.shared?.slot(fiber, circuit)
        if (slot === undefined) return attempt()
        return Effect.flatMap(
          Effect.orElseSucceed(slot.claim, () => true),
          (won) => (won ? attempt() : (end(undefined), busy()))
        )
      },
      () => end(undefined)
    )
  }
}
