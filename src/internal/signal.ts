interface Watch {
  readonly callbacks: Set<() => void>
  readonly listener: () => void
}

const watches = new WeakMap<AbortSignal, Watch>()

/** Calls `callback` on abort. All callbacks of a signal share one listener, which goes with the last of them. */
export const onAbort = (signal: AbortSignal, callback: () => void): (() => void) => {
  let watch = watches.get(signal)
  if (watch === undefined) {
    const callbacks = new Set<() => void>()
    // Newest first: the calls that wait leave before a running one can hand them its permit.
    watch = { callbacks, listener: () => [...callbacks].reverse().forEach((each) => each()) }
    watches.set(signal, watch)
    signal.addEventListener("abort", watch.listener)
  }
  const { callbacks, listener } = watch
  callbacks.add(callback)
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return
    watches.delete(signal)
    signal.removeEventListener("abort", listener)
  }
}
