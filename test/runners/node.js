import { test } from "node:test"
import { setImmediate } from "node:timers"
import { inEveryOrder, realTimeGoesOn, withTime, withTimers } from "./scenarios.js"

const realImmediate = setImmediate

for (const [options, scenarios] of [
  [{}, withTime],
  [{ apis: ["setTimeout"] }, withTimers],
  [{ now: Date.now() }, withTimers]
]) {
  for (const [name, scenario] of inEveryOrder(scenarios)) {
    void test(name, async ({ mock }) => {
      mock.timers.enable(options)
      await scenario(async (millis) => {
        mock.timers.tick(millis)
        await new Promise(realImmediate)
      })
    })
  }
  void test("real time goes on", realTimeGoesOn)
}
