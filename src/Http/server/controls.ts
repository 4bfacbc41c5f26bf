import { controlsOf, lifecycleOf, runnerFor } from "../../Resilience/client/controls.ts"
import type { Runner } from "../../Resilience/client/runner.ts"
import type { SpecClient } from "../../Resilience/client/types.ts"
import type { Gate } from "./admission.ts"

/** What a limited handler or middleware has besides. The key of a client that is known by its address is `@` and that. */
export type LimitControls = Pick<
  SpecClient,
  "rateLimiter" | "bulkhead" | "describe" | "health" | "onEvent" | "dispose" | typeof Symbol.asyncDispose
>

export const withControls = <F extends object>(
  gate: Gate,
  options: unknown,
  make: (runner: Runner) => F
): F & LimitControls => {
  const runner = runnerFor([gate.stack], options)
  return Object.assign(
    make(runner),
    controlsOf(gate.stack, runner),
    lifecycleOf(runner, () => [gate.stack])
  ) as F & LimitControls
}
