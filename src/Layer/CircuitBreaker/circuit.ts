import * as Exit from "effect/Exit"
import * as MutableRef from "effect/MutableRef"
import * as Ref from "effect/Ref"
import type { AnyExit, Env } from "../../internal/platform/env.ts"
import { failureIn, outcomeIn, type Verdict } from "../../internal/call/outcome.ts"
import { randomOf } from "../../internal/time/random.ts"
import type { TripReason } from "../../Telemetry/Event.ts"
import { hubOf, redacted } from "../../Telemetry/hub.ts"
import { badResult, type RecentFailures } from "./failures.ts"
import { openForOf } from "./openFor.ts"
import type { Settings } from "./options.ts"
import { Liveness } from "./refusals.ts"
import { admit, advance, isDroppable, isSlow, type State } from "./state.ts"
import { OutcomeWindow } from "./trip.ts"

export interface CircuitOwner {
  readonly name: string
  readonly settings: Settings
  /** Hears that this process's own calls have opened the circuit. */
  tripped(circuit: Circuit, env: Env, reason: TripReason, delay: number): void
  readonly failures: RecentFailures
  /** The circuits that are not closed. */
  readonly notClosed: Set<Circuit>
  /** How many circuits are in each state. That of `Closed` is not kept up. */
  readonly stateCounts: Record<State["_tag"], number>
}

/** The circuit of one key: its state, and the events of each change. */
export class Circuit {
  readonly key: string
  /** Rises with each change of state. An outcome counts only in the epoch that admitted its call. */
  epoch = 0
  /** Trips since it last closed. */
  trips = 0
  /** Probe slots beyond `probes`, for calls that a probe makes to this same circuit unseen. */
  extraProbes = 0
  /** Isolations held in this process, and when those of other processes lapse. */
  holders = 0
  heldUntil = -Infinity
  usedAt: number
  dropped = false
  lastFailure: unknown = undefined
  outcomes: OutcomeWindow
  readonly liveness = new Liveness()
  private readonly owner: CircuitOwner
  private readonly ref: Ref.Ref<State>

  constructor(owner: CircuitOwner, key: string, now: number) {
    this.owner = owner
    this.key = key
    this.usedAt = now
    this.outcomes = new OutcomeWindow(owner.settings, now)
    this.ref = Ref.makeUnsafe<State>({ _tag: "Closed", since: now, recovering: false })
  }

  get state(): State {
    return Ref.getUnsafe(this.ref)
  }

  /** Changes the fields of the state, within the same epoch. */
  set state(state: State) {
    MutableRef.set(this.ref.ref, state)
  }

  droppable(now: number, needsRoom: boolean): boolean {
    return isDroppable(this.state, this, this.owner.settings, now, needsRoom)
  }

  /** Has `lastFailure` tell of this outcome. */
  failedWith(exit: AnyExit, env: Env): void {
    this.noteFailure(Exit.isSuccess(exit) ? badResult(exit.value) : failureIn(exit, env))
  }

  noteFailure(error: unknown): void {
    this.owner.failures.note(this, redacted(error))
  }

  /** What `tick` would give. */
  stateAt(now: number): State {
    return advance(this.state, this.owner.settings, now, this.holders > 0 || now < this.heldUntil)
  }

  /** Brings the state up to date. There is no timer: time takes effect when somebody looks. */
  tick(env: Env, now: number): State {
    const next = this.stateAt(now)
    if (next._tag === this.state._tag) this.state = next
    else this.enter(env, next)
    return this.state
  }

  /** What happens to a call that arrives now. `tick` comes first. */
  admit(env: Env, now: number): ReturnType<typeof admit> {
    const { settings } = this.owner
    const widened = this.extraProbes === 0 ? settings : { ...settings, probes: settings.probes + this.extraProbes }
    return admit(this.state, widened, now, () => randomOf(env))
  }

  open(env: Env, now: number, until: number, reason: TripReason): void {
    const { state } = this
    if (state._tag !== "Isolated")
      this.enter(env, { _tag: "Open", since: state._tag === "Open" ? state.since : now, until, reason }, now)
  }

  /** Opens for the next of `openFor`'s delays, and gives that delay. */
  trip(env: Env, now: number, reason: TripReason, cause: unknown): number {
    const delay = openForOf(this.owner.settings, ++this.trips, env, cause)
    this.open(env, now, now + delay, reason)
    return delay
  }

  close(env: Env, now: number, gradually: boolean): void {
    if (this.state._tag === "Isolated") return
    this.enter(env, { _tag: "Closed", since: now, recovering: gradually && this.owner.settings.rampUp > 0 }, now)
  }

  /** Ends a circuit that has been dropped from the table, so that listeners do not think it open for ever. */
  forget(env: Env, now: number): void {
    this.enter(env, { _tag: "Closed", since: now, recovering: false })
  }

  /** Counts a call that the closed circuit admitted. */
  record(env: Env, now: number, verdict: Exclude<Verdict, "ignored">, ran: number, exit: AnyExit): void {
    this.usedAt = now
    if (verdict !== "success") this.failedWith(exit, env)
    const reason = this.outcomes.record(this.owner.settings, now, verdict, isSlow(ran, this.owner.settings))
    if (reason !== undefined) this.owner.tripped(this, env, reason, this.trip(env, now, reason, outcomeIn(exit, env)))
  }

  private enter(env: Env, next: State, now: number = next.since): void {
    const { stateCounts, name, settings, notClosed } = this.owner
    const changed = next._tag !== this.state._tag
    stateCounts[this.state._tag]--
    stateCounts[next._tag]++
    this.state = next
    this.epoch++
    if (next._tag === "Closed") {
      this.trips = this.extraProbes = 0
      this.usedAt = now
      this.outcomes = new OutcomeWindow(settings, now)
      notClosed.delete(this)
    } else notClosed.add(this)
    const key = this.key || undefined
    if (!changed) return
    const circuits = { open: stateCounts.Open, halfOpen: stateCounts.HalfOpen, isolated: stateCounts.Isolated }
    hubOf(env)?.emit(
      env,
      next._tag === "Open"
        ? {
            _tag: "CircuitOpened",
            name,
            key,
            circuits,
            reason: next.reason,
            openForMs: Math.round(next.until - now),
            error: this.lastFailure
          }
        : {
            _tag:
              next._tag === "Closed"
                ? "CircuitClosed"
                : next._tag === "HalfOpen"
                  ? "CircuitHalfOpened"
                  : "CircuitIsolated",
            name,
            key,
            circuits
          }
    )
  }
}
