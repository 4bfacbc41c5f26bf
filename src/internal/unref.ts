/** A real timer that keeps no process alive, which `Clock` cannot give. Returns the function that cancels it. */
export const unrefTimeout = (callback: () => void, millis: number): (() => void) => {
  // A longer delay would overflow and fire at once.
  if (millis >= 2 ** 31) return () => {}
  const timer = setTimeout(callback, millis)
  ;(timer as typeof timer & { unref?(): void }).unref?.()
  return () => clearTimeout(timer)
}
