import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { CircuitOpenError } from "../../Errors.ts"
import { ambientHolds, makeAmbient } from "../../internal/call/ambient.ts"
import { ranIn } from "../../internal/call/measured.ts"
import { type AnyFiber, type Env, retain } from "../../internal/platform/env.ts"
import { Frame, frameOf } from "../../internal/call/frame.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { holding, holdsAround } from "../../internal/call/holds.ts"
import { errorOf, isTimeout, type Judge, outcomeIn, verdictOf } from "../../internal/call/outcome.ts"
import { setDeadline } from "../../internal/time/stalls.ts"
import { EPSILON, nowOf } from "../../internal/time/time.ts"
import type { Cancellable } from "../../internal/time/timers.ts"
import { admitted, type Admitter } from "./admission.ts"
import type { Circuit, CircuitOwner } from "./circuit.ts"
import type { SharedCircuits, ProbeSlot } from "./shared.ts"
import { afterProbe, type HalfOpen, isSlow, type ProbeOutcome, probeOutcomeOf } from "./state.ts"

export interface Prober extends CircuitOwner, Admitter {
  readonly shared: SharedCircuits | undefined
}

export interface Probe<A, E, R, E2> {
  readonly self: Effect.Effect<A, E, R>
  readonly judge: Judge
  /** Reopens the circuit if the probe takes longer. */
  readonly timeout: number | undefined
  /** What `openFor` is told of a failure. Default: the outcome of `self`. */
  readonly causeOf?: () => unknown
  readonly onTimeout?: () => void
  /** What to do instead if there turns out to be no slot. */
  readonly busy: () => Effect.Effect<A, E2, R>
}

/** Whether the running code is part of one of the circuit's probes. It must be let through, or the probe could not succeed. */
export const isInsideProbe = (circuit: Circuit, env: Env): boolean =>
  [...holdsAround(env), ...ambientHolds()].some(({ owner }) => owner === circuit)

/** Which circuit has refused a call for want of a probe slot. Two clients may have one name. */
export const slotRefusals = new WeakMap<Error, Circuit>()

/** Whether `error`, or one of its causes, is this circuit's refusal of a call for want of a probe slot. */
const isOwnRefusal = (error: unknown, circuit: Circuit, depth: number = 0): boolean =>
  error instanceof Error &&
  (slotRefusals.get(error) === circuit || (depth < MAX_CAUSES && isOwnRefusal(error.cause, circuit, depth + 1)))

const MAX_CAUSES = 8
const MAX_EXTRA_PROBES = 16

/** Takes one of a half-open circuit's slots, runs the probe, and closes or reopens the circuit by its outcome. */
export const runProbe = <A, E, R, E2>(
  breaker: Prober,
  circuit: Circuit,
  fiber: AnyFiber,
  { busy, causeOf, judge, onTimeout, self, timeout = Infinity }: Probe<A, E, R, E2>
): Effect.Effect<A, E | E2 | CircuitOpenError, R> => {
  const { epoch } = circuit
  const env = retain(fiber)
  let taken = false
  let closedEpoch: number | undefined
  let slot: ProbeSlot | undefined
  let timer: Cancellable | undefined
  let endAmbient: (() => void) | undefined

  const stopAmbient = (): void => {
    endAmbient?.()
    endAmbient = undefined
  }

  const end = (outcome: ProbeOutcome, cause?: unknown): void => {
    if (!taken) return
    taken = false
    timer?.cancel()
    if (outcome === "success") stopAmbient()
    if (circuit.epoch === epoch) {
      const state = circuit.state as HalfOpen
      const { next, score } = afterProbe({ ...state, running: state.running - 1 }, outcome, breaker.settings)
      circuit.state = score
      if (next === "close") {
        circuit.close(env, nowOf(env), true)
        closedEpoch = circuit.epoch
        breaker.shared?.withdraw(env, circuit)
      } else if (next !== undefined) {
        const delay = circuit.trip(env, nowOf(env), next, cause)
        if (slot === undefined) breaker.tripped(circuit, env, next, delay)
      }
    }
    slot?.end(outcome, cause)
  }

  const attempt = (): Effect.Effect<A, E | CircuitOpenError, R> => {
    const now = nowOf(fiber)
    const expireIn = (millis: number, frame: Frame): void => {
      const from = nowOf(env)
      timer = setDeadline(env, from, from + millis, (stalled) => {
        // Time in our own queues is not the dependency's.
        const left = frame.isWaiting ? timeout : timeout - ranIn(frame, now, nowOf(env))
        if (left > EPSILON) return expireIn(left, frame)
        end(stalled ? undefined : "probeTimeout", circuit.lastFailure)
        onTimeout?.()
      })
    }
    endAmbient = makeAmbient(circuit)
    const held = Effect.suspend(() => {
      const frame = frameOf(fiber)
      expireIn(timeout, frame)
      frame.stream?.atFirstItem(frame, () =>
        end(probeOutcomeOf("success", ranIn(frame, now, nowOf(fiber)), breaker.settings))
      )
      return holding(fiber, self, circuit, circuit.key)
    })
    return admitted(breaker, circuit, fiber, held, (exit, ran, endedAt, latency) => {
      // A stream whose first item has closed the circuit is now a call like any other.
      if (circuit.epoch === closedEpoch && circuit.state._tag === "Closed" && !circuit.dropped) {
        const verdict = verdictOf(exit, judge, fiber, ran)
        return verdict === "ignored" ? undefined : circuit.record(env, endedAt, verdict, latency, exit)
      }
      // The probe called this circuit in a way that cannot be seen. One more slot lets that inner call through next time.
      if (isOwnRefusal(errorOf(exit), circuit)) {
        circuit.extraProbes = Math.min(MAX_EXTRA_PROBES, circuit.extraProbes + 1)
        return
      }
      // A prompt error that `when` leaves out, such as "not found", shows that the dependency answers again.
      const isAnswer = !isTimeout(errorOf(exit)) && !isSlow(latency, breaker.settings)
      const verdict = verdictOf(exit, isAnswer ? { ...judge, otherErrors: "success" } : judge, fiber, ran)
      const outcome = probeOutcomeOf(verdict, latency, breaker.settings)
      if (outcome === undefined) return
      if (verdict === "success") circuit.liveness.served(latency)
      // A health check that answers false says less than the failure that opened the circuit.
      if (verdict !== "success" && circuit.epoch === epoch && (causeOf === undefined || Exit.isFailure(exit)))
        circuit.failedWith(exit, fiber)
      end(outcome, causeOf === undefined ? outcomeIn(exit, fiber) : causeOf())
    })
  }

  return guarded(
    Effect.suspend((): Effect.Effect<A, E | E2 | CircuitOpenError, R> => {
      const { state } = circuit
      const now = nowOf(fiber)
      // Another fiber may have run since the decision.
      if (circuit.epoch !== epoch || state._tag !== "HalfOpen" || circuit.admit(fiber, now) !== "probe") return busy()
      circuit.state = { ...state, running: state.running + 1, lastProbeAt: now }
      taken = true
      // An extra probe runs under the shared slot of the probe around it.
      const isExtra = circuit.extraProbes > 0 && state.running > 0
      slot = isExtra ? undefined : breaker.shared?.slot(fiber, circuit)
      if (slot === undefined) return attempt()
      return Effect.flatMap(
        Effect.orElseSucceed(slot.claim, () => true),
        (won): Effect.Effect<A, E | E2 | CircuitOpenError, R> => (won ? attempt() : (end(undefined), busy()))
      )
    }),
    () => {
      stopAmbient()
      end(undefined)
      return undefined
    }
  )
}
