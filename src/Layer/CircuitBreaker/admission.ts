/** Runs a call that a circuit has let through. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type { CircuitOpenError } from "../../Errors.ts"
import { isAwaitedBy } from "../../internal/call/awaited.ts"
import { Frame, frameOf, outerFrame } from "../../internal/call/frame.ts"
import { measured, type OnMeasured } from "../../internal/call/measured.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { watchForStall } from "../../internal/time/stalls.ts"
import type { Circuit } from "./circuit.ts"
import type { Settings } from "./options.ts"

export interface Admitter {
  readonly settings: Settings
  /** The rejection for a call that `circuit` admitted in `epoch`, if it must not start now after all. */
  withdrawal(circuit: Circuit, epoch: number, env: Env): CircuitOpenError | undefined
}

/** Lets a queue inside the breaker ask again before it starts the call. */
class AdmissionFrame extends Frame {
  private rejection: CircuitOpenError | undefined = undefined
  private readonly breaker: Admitter
  private readonly circuit: Circuit
  private readonly epoch: number
  private fiber: AnyFiber | undefined

  constructor(breaker: Admitter, circuit: Circuit, fiber: AnyFiber) {
    super(outerFrame(fiber))
    this.breaker = breaker
    this.circuit = circuit
    this.epoch = circuit.epoch
    this.fiber = fiber
  }

  /** A try's signal keeps the frame, and must not keep the call's result too. */
  override end(): void {
    super.end()
    this.fiber = undefined
  }

  override withdrawal(waiter: AnyFiber): Error | undefined {
    // Nobody would see the error of background work, so that goes on.
    const applies = !this.ended && isAwaitedBy(this.fiber!, waiter, (each) => frameOf(each).isWithin(this))
    const rejection = applies ? this.breaker.withdrawal(this.circuit, this.epoch, waiter) : undefined
    this.rejection ??= rejection
    return rejection ?? super.withdrawal(waiter)
  }

  /** A call that is withdrawn comes out as an interruption. */
  recover<E>(cause: Cause.Cause<E>): Effect.Effect<never, E | CircuitOpenError> {
    return this.rejection !== undefined && Cause.hasInterruptsOnly(cause)
      ? Effect.fail(this.rejection)
      : Effect.failCause(cause)
  }
}

/** `measured`, for a call that is rejected after all if it waits in one of our queues and the circuit opens meanwhile. */
export const admitted = <A, E, R>(
  breaker: Admitter,
  circuit: Circuit,
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  end: OnMeasured<A, E>
): Effect.Effect<A, E | CircuitOpenError, R> => {
  const frame = new AdmissionFrame(breaker, circuit, fiber)
  const recover = (cause: Cause.Cause<E>): Effect.Effect<never, E | CircuitOpenError> => frame.recover(cause)
  const { slowCallDuration } = breaker.settings
  if (slowCallDuration === undefined) return Effect.catchCause(measured(fiber, self, end, frame), recover)
  // A call is not slow if our own stall took it past the mark.
  let wasStalled: (() => boolean) | undefined
  const watched = Effect.suspend(() => ((wasStalled = watchForStall(fiber, slowCallDuration)), self))
  const ended: OnMeasured<A, E> = (exit, ran, now, latency) => end(exit, ran, now, wasStalled?.() ? 0 : latency)
  return Effect.catchCause(measured(fiber, watched, ended, frame), recover)
}
