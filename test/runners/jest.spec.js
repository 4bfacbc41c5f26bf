import { afterEach, it, jest } from "@jest/globals"
import { inEveryOrder, realTimeGoesOn, withTime } from "./scenarios.js"

afterEach(() => void jest.useRealTimers())

it.each(inEveryOrder(withTime))("%# %s", async (_, scenario) => {
  jest.useFakeTimers()
  await scenario((millis) => jest.advanceTimersByTimeAsync(millis))
})

it("real time goes on", realTimeGoesOn)
