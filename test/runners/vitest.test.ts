import { afterEach, it, vi } from "vitest"
import { inEveryOrder, realTimeGoesOn, withTime } from "./scenarios.js"

afterEach(() => void vi.useRealTimers())

it.each<any>(inEveryOrder(withTime))("%# %s", async (_, scenario) => {
  vi.useFakeTimers()
  await scenario((millis) => vi.advanceTimersByTimeAsync(millis))
})

it("real time goes on", realTimeGoesOn)
