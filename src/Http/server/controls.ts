import { lifecycleOf, promisedControls, runnerFor } from "../../Resilience/client/controls.ts"
import type { Runner } from "../../Resilience/client/runner.ts"
import type { SpecClient } from "../../Resilience/client/types.ts"
import { keyedControlsOf } from "../../Resilience/spec/allKeys.ts"
import type { Admission } from "./admission.ts"

/** What a limited handler or middleware has besides. A client that is known by its address has a key such as `@203.0.113.7`. With no `key`, a control acts on all. */
export interface LimitControls extends Pick<
  SpecClient,
  "rateLimiter" | "bulkhead" | "describe" | "health" | "onEvent" | "dispose" | typeof Symbol.asyncDispose
> {
  /** Aborts when the client leaves or the deadline passes. A call that is given it has the request's deadline and priority. */
  readonly signalOf: (request: object) => AbortSignal
}

export const withControls = <F extends object>(
  admission: Admission,
  options: unknown,
  make: (runner: Runner) => F
): F & LimitControls => {
  const runner = runnerFor([admission.stack], options)
  runner.onDispose(() => admission.close())
  return Object.assign(
    make(runner),
    { signalOf: admission.signalOf },
    promisedControls(admission.stack, runner, keyedControlsOf(admission.stack)),
    lifecycleOf(runner, () => [admission.stack])
  ) as F & LimitControls
}
