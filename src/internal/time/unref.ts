/** Lets the process exit though the timer is pending, on runtimes where that applies. */
export const unref = (timer: unknown): void => (timer as { unref?(): void }).unref?.()

/** A real timer that keeps no process alive, which `Clock` cannot give. Returns the function that cancels it. */
export const unrefTimeout = (callback: () => void, millis: number): (() => void) => {
  // A longer delay would overflow and fire at once.
  if (millis >= 2 ** 31) return () => {}
  const timer = setTimeout(callback, millis)
  unref(timer)
  return () => clearTimeout(timer)
}

/** Runs `task` after the event loop has looked for I/O. */
export const nextTurn = (task: () => void): void => {
  const { setImmediate } = globalThis as { readonly setImmediate?: (task: () => void) => unknown }
  if (setImmediate === undefined) setTimeout(task, 0)
  else setImmediate(task)
}
