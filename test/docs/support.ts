import { afterEach, beforeEach, vi } from "vitest"

export const useFakeTimers = () => {
  beforeEach(() => void vi.useFakeTimers())
  afterEach(() => void vi.useRealTimers().unstubAllGlobals().restoreAllMocks())
}

export const wait = (millis) => new Promise((resolve) => setTimeout(resolve, millis))

/** Advances the fake timers until the promise settles, and gives its result or its error. */
export const finish = async (promise): Promise<any> => {
  let ended = false
  const outcome = promise.catch((error) => error).finally(() => (ended = true))
  await vi.advanceTimersByTimeAsync(0)
  while (!ended) await vi.advanceTimersToNextTimerAsync()
  return outcome
}

/** Defines the `loadUser` that the pages take for granted. */
export const stubLoadUser = (load) => {
  const loadUser = vi.fn(load)
  vi.stubGlobal("loadUser", loadUser)
  return loadUser
}
