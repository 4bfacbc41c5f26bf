import * as Effect from "effect/Effect"
import type { CircuitOpenError, StoreError } from "../../Errors.ts"
import { detached } from "../../internal/call/detached.ts"
import { ifRequestEnds, reclaim } from "../../internal/call/heartbeat.ts"
import { Ledger } from "../../internal/call/ledger.ts"
import { verdictOf } from "../../internal/call/outcome.ts"
import { ownWait } from "../../internal/call/waits.ts"
import { KeyTable } from "../../internal/collections/keyTable.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { awaitEnd, spawn } from "../../internal/platform/fibers.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import type { Levels } from "../../Telemetry/hub.ts"
import { Engine } from "../engine.ts"
import { admitted } from "./admission.ts"
import { Circuit } from "./circuit.ts"
import { RecentFailures } from "./failures.ts"
import { isHealthy } from "./healthCheck.ts"
import { type CircuitBreakerCall, HasDefaultRule, type Settings } from "./options.ts"
import { isInsideProbe, type Prober, runProbe, slotRefusals } from "./probe.ts"
import { type RefusalRules, refusalWait } from "./refusals.ts"
import { SharedCircuits, type SharingOwner } from "./shared.ts"
import { OutcomeWindow } from "./trip.ts"
import { reportOf } from "./view.ts"

type BreakerFailure = CircuitOpenError | StoreError

type BreakerRequest = CircuitBreakerCall & Pick<RefusalRules, "refusers">

const HEALTH_CHECK_TIMEOUT_MS = 10_000

const refusalIn = { Open: "open", HalfOpen: "half-open", Isolated: "isolated" } as const

/** Admits calls to the circuits of one policy, and counts their outcomes. */
export class CircuitBreakerEngine
  extends Engine<Settings, BreakerRequest, BreakerFailure>
  implements SharingOwner, Prober
{
  readonly notClosed = new Set<Circuit>()
  readonly table = new KeyTable<Circuit>((circuit, now, needsRoom) => {
    circuit.dropped = circuit.droppable(now, needsRoom)
    if (circuit.dropped && this.notClosed.has(circuit)) this.forgotten.push(circuit)
    return circuit.dropped
  })
  readonly failures = new RecentFailures()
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
      circuit.outcomes = new OutcomeWindow(settings, now, circuit.outcomes.past(now))
  }

  override close(): void {
    this.stopSharing()
    for (const check of this.checks.values()) check.interruptUnsafe()
  }

  report(env: Env): object {
    return reportOf(this.table.entries, this.notClosed, env)
  }

  override keys(): Iterable<string> {
    return Array.from(this.table.entries.values(), ({ key }) => key)
  }

  override levels(env: Env): Levels {
    const now = nowOf(env)
    const counts = { Closed: 0, Open: 0, HalfOpen: 0, Isolated: 0 }
    for (const circuit of this.notClosed) if (!circuit.droppable(now, false)) counts[circuit.stateAt(now)._tag]++
    return { open: counts.Open, "half-open": counts.HalfOpen, isolated: counts.Isolated }
  }

  override isDegraded(env: Env): boolean {
    return Object.values(this.levels(env)).some((count) => count > 0) || super.isDegraded(env)
  }

  override refusesFor({ key = "" }: CircuitBreakerCall, env: Env): number {
    const now = nowOf(env)
    const state = this.table.entries.get(this.keyFor(key))?.stateAt(now)
    if (this.settings.mode === "observe" || this.storeError !== undefined) return 0
    return state?._tag === "Open" ? state.until - now : 0
  }

  override bars({ key = "" }: CircuitBreakerCall, env: Env): boolean {
    const state = this.table.entries.get(this.keyFor(key))?.stateAt(nowOf(env))
    if (state === undefined || this.settings.mode === "observe") return false
    return state._tag === "HalfOpen" ? state.running >= this.settings.probes : state._tag !== "Closed"
  }

  circuitOf(key: string, env: Env, now: number): Circuit | undefined {
    const circuit =
      this.table.entries.get(key) ??
      this.table.add(key, now, this.settings.maxKeys, (_, own) => new Circuit(this, own, now))
    while (this.forgotten.length > 0) this.forgotten.pop()!.forget(env, now)
    return circuit
  }

  tripped(circuit: Circuit, env: Env, reason: TripReason, delay: number): void {
    this.shared?.vote(env, circuit, reason, delay)
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BreakerRequest,
    fiber: AnyFiber,
    ledger?: Ledger
  ): Effect.Effect<A, E | BreakerFailure, R> {
    const { key = "" } = call
    if (this.settings.shared) {
      const reading = this.shared!.ready(fiber)
      if (reading !== undefined) return Effect.flatMap(reading, () => this.protect(self, call, fiber, ledger))
      const { failure } = this.access
      if (failure !== undefined && call.onStoreError === "allow") return self
      if (failure !== undefined && call.onStoreError === "fail") return Effect.fail(failure)
    }
    const circuit = this.table.entries.get(key) ?? this.circuitOf(key, fiber, nowOf(fiber))
    return circuit === undefined
      ? this.deny(self, fiber, key, "too-many-keys")
      : this.run(self, call, fiber, circuit, true, ledger)
  }

  withdrawal(admitting: Circuit, epoch: number, env: Env): CircuitOpenError | undefined {
    const circuit = admitting.dropped ? this.table.entries.get(admitting.key) : admitting
    if (circuit === undefined || (circuit === admitting && circuit.epoch === epoch)) return undefined
    const now = nowOf(env)
    const state = circuit.tick(env, now)
    if (state._tag === "Closed") return undefined
    const enforced = this.settings.mode !== "observe"
    const wait = state._tag === "Open" ? state.until - now : undefined
    const error = this.rejected(env, "CircuitOpenError", circuit.key, refusalIn[state._tag], wait, enforced)
    return enforced ? error : undefined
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
      const probe = {
        self: isHealthy(healthCheck, circuit),
        judge,
        timeout: probeTimeout,
        causeOf: () => circuit.lastFailure,
        onTimeout: () => fiber.interruptUnsafe(),
        busy: () => Effect.interrupt
      }
      return Effect.whileLoop({
        while: () => circuit.epoch === epoch && circuit.admit(fiber, nowOf(fiber)) === "probe",
        body: () => runProbe(this, circuit, fiber, probe),
        step: () => {}
      })
    })
    const check = spawn(detached(env).context, checking)
    const forget = (): void => {
      if (this.checks.get(circuit) === check) this.checks.delete(circuit)
    }
    const heartbeat = ifRequestEnds(forget)
    check.addObserver(() => {
      heartbeat?.cancel()
      forget()
    })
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
    const error = this.rejected(env, "CircuitOpenError", key, reason, wait, enforced)
    if (reason === "half-open") slotRefusals.set(error, this.table.entries.get(key)!)
    return enforced ? Effect.fail(error) : self
  }

  private run<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BreakerRequest,
    fiber: AnyFiber,
    circuit: Circuit,
    mayCheck: boolean,
    ledger: Ledger | undefined
  ): Effect.Effect<A, E | BreakerFailure, R> {
    const seen = circuit.state
    if (seen._tag === "Closed" && !seen.recovering) return this.count(self, call, fiber, circuit, ledger)
    const { settings } = this
    const now = nowOf(fiber)
    const state = circuit.tick(fiber, now)
    if (state._tag === "HalfOpen" && isInsideProbe(circuit, fiber)) return self
    const reclaiming = state._tag === "HalfOpen" ? reclaim() : undefined
    if (reclaiming !== undefined)
      return Effect.flatMap(reclaiming, () => this.run(self, call, fiber, circuit, mayCheck, ledger))
    const decision = circuit.admit(fiber, now)
    if (decision === "pass") return this.count(self, call, fiber, circuit, ledger)
    if (decision !== "probe")
      return this.deny(self, fiber, circuit.key, decision, state._tag === "Open" ? state.until - now : undefined)

    const busy = (): Effect.Effect<A, E | BreakerFailure, R> => this.deny(self, fiber, circuit.key, "half-open")
    if (settings.healthCheck === undefined)
      return runProbe(this, circuit, fiber, { self, judge: call, timeout: settings.probeTimeout, busy })
    const check = mayCheck ? this.startCheck(circuit, fiber) : undefined
    if (check === undefined || settings.mode === "observe") return busy()
    // The call that started the check waits for it. Otherwise, with little traffic, every call would be refused.
    return Effect.flatMap(ownWait(fiber, awaitEnd(check)), () => this.run(self, call, fiber, circuit, false, ledger))
  }

  private count<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: BreakerRequest,
    fiber: AnyFiber,
    circuit: Circuit,
    ledger: Ledger | undefined
  ): Effect.Effect<A, E | CircuitOpenError, R> {
    const { epoch } = circuit
    circuit.liveness.running++
    return admitted(this, circuit, fiber, self, (exit, ran, now, latency) => {
      circuit.liveness.running--
      const verdict = verdictOf(exit, call, fiber, ran)
      if (verdict === "ignored" || circuit.epoch !== epoch) return
      // The key table may have dropped this circuit while the call ran.
      const current = circuit.dropped ? this.circuitOf(circuit.key, fiber, now) : circuit
      if (current?.state._tag !== "Closed") return
      // The refusals of a silence that has ended would open the circuit later, once older successes have left the window.
      if (verdict === "success" && current.liveness.served(latency))
        current.outcomes = new OutcomeWindow(this.settings, now)
      const wait = verdict === "failure" && this.settings[HasDefaultRule] ? refusalWait(exit, call, ledger) : undefined
      if (wait === undefined || !current.liveness.excuses(now, wait)) current.record(fiber, now, verdict, latency, exit)
    })
  }
}
