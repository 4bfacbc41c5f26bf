import type * as Clock from "effect/Clock"
import type * as Context from "effect/Context"
import { slot } from "../platform/slot.ts"
import { monotonic } from "../time/time.ts"

interface SignalWatch {
  readonly callbacks: Set<() => void>
  readonly listener: () => void
  /** When a call was first given the signal. */
  seen: { readonly clock: Clock.Clock; readonly at: number } | undefined
}

const watches = /* @__PURE__ */ slot<AbortSignal, SignalWatch>()

const watchOf = (signal: AbortSignal): SignalWatch => {
  let watch = watches.get(signal)
  if (watch === undefined) {
    const callbacks = new Set<() => void>()
    // Newest first: the calls that wait leave before a running one can hand them its permit.
    const listener = (): void => [...callbacks].reverse().forEach((each) => each())
    watches.set(signal, (watch = { callbacks, listener, seen: undefined }))
  }
  return watch
}

/** Calls `callback` on abort. All callbacks of a signal share one listener, which goes with the last of them. */
export const onAbort = (signal: AbortSignal, callback: () => void): (() => void) => {
  const { callbacks, listener } = watchOf(signal)
  if (callbacks.size === 0) signal.addEventListener("abort", listener)
  callbacks.add(callback)
  return () => {
    if (callbacks.delete(callback) && callbacks.size === 0) signal.removeEventListener("abort", listener)
  }
}

/** When a call was first given `signal`. `AbortSignal.timeout` does not show its length, so we measure from this time to the abort. */
export const firstSeen = (signal: AbortSignal, clock: Clock.Clock): number => {
  const watch = watchOf(signal)
  if (watch.seen?.clock !== clock) watch.seen = { clock, at: monotonic(clock) }
  return watch.seen.at
}

const tries = /* @__PURE__ */ slot<AbortSignal, Context.Context<never>>()

/** Marks `signal` as that of a try which runs with `context`. */
export const signalOfTry = (signal: AbortSignal, context: Context.Context<never> | undefined): AbortSignal => {
  if (context !== undefined) tries.set(signal, context)
  return signal
}

/** The context of the try whose signal this is. A call that is given it is inside that try. */
export const tryBehind = (signal: AbortSignal | undefined): Context.Context<never> | undefined =>
  signal && tries.get(signal)
