import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { callInside } from "../../internal/call/ambient.ts"
import { signalOfTry } from "../../internal/call/signal.ts"
import { toEffect } from "../../internal/call/thenable.ts"
import type { Circuit } from "./circuit.ts"
import type { HealthCheck } from "./options.ts"

/** Runs the user's check. It is unhealthy if that fails, throws or gives false. */
export const isHealthy = (check: HealthCheck, circuit: Circuit): Effect.Effect<boolean> =>
  Effect.matchCause(
    Effect.scoped(
      Effect.isEffect(check)
        ? check
        : Effect.flatMap(Effect.abortSignal, (signal) =>
            Effect.withFiber((fiber) => {
              const context = { key: circuit.key || undefined, signal: signalOfTry(signal, fiber.context) }
              return toEffect(callInside(fiber, check, context))
            })
          )
    ),
    {
      onSuccess: (result) => result !== false,
      onFailure: (cause) => {
        circuit.noteFailure(Cause.squash(cause))
        return false
      }
    }
  )
