/** Runs a call that a circuit has let through. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type { CircuitOpenError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { isInterruptible } from "../../internal/fibers.ts"
import { Frame, frameOf, isAwaitedBy, measured, outerFrame } from "../../internal/frame.ts"
import { recovering } from "../../internal/inline.ts"
import { startOf } from "../../internal/task.ts"
import type { Circuit } from "./circuit.ts"

export interface Admitter {
  /** The rejection for a call that `circuit` admitted in `epoch`, if it must not start now after all. */
  withdrawal(circuit: Circuit, epoch: number, env: Env): CircuitOpenError | undefined
}

/** Lets a queue inside the breaker ask again before it starts the call. */
class AdmissionFrame extends Frame {
  rejection: CircuitOpenError | undefined = undefined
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
    // Nobody would see the error of a finalizer or of background work, so those go on.
    const applies =
      !this.ended && isInterruptible(waiter) && isAwaitedBy(this.fiber!, waiter, (each) => frameOf(each).isWithin(this))
    const rejection = applies ? this.breaker.withdrawal(this.circuit, this.epoch, waiter) : undefined
    this.rejection ??= rejection
    return rejection ?? super.withdrawal(waiter)
  }
}

/** `measured`, for a call that is rejected after all if it waits in one of our queues and the circuit opens meanwhile. */
export const admitted = <A, E, R>(
  breaker: Admitter,
  circuit: Circuit,
  fiber: AnyFiber,
  self: Effect.Effect<A, E, R>,
  end: (exit: Exit.Exit<A, E>, ran: number, now: number, latency: number) => void
): Effect.Effect<A, E | CircuitOpenError, R> => {
  const frame = new AdmissionFrame(breaker, circuit, fiber)
  const counted = measured(fiber, self, end, frame)
  // No queue of ours can come between the breaker and a task.
  if (startOf(self) !== undefined) return counted
  return recovering(counted, (cause): Effect.Effect<never, E | CircuitOpenError> =>
    frame.rejection !== undefined && Cause.hasInterruptsOnly(cause)
      ? Effect.fail(frame.rejection)
      : Effect.failCause(cause)
  )
}
