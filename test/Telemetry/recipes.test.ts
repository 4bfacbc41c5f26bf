import { pino } from "pino"
import { expect, it } from "vitest"
import { Resilience } from "../../src/index.ts"
import { boom, caught } from "../support/index.ts"
import { recipe } from "../support/recipes.ts"

const trip = (name, options) =>
  caught(
    Resilience.toPromise({ name, circuitBreaker: { consecutiveFailures: 1 } }, options).execute(() =>
      Promise.reject(boom)
    )
  )

it("pino gets the level, message and fields", async () => {
  const { logTo } = await recipe("telemetry.md", "pino")
  const lines: Array<unknown> = []
  await trip("pino", { telemetry: { logs: logTo(pino({}, { write: (line) => lines.push(JSON.parse(line)) })) } })
  expect(lines).toMatchObject([{ level: 40, msg: "Circuit opened", policy: "pino", error: "Error: boom" }])
})
