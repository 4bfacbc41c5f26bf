import { onTestFinished } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { boom, virtualTime } from "../../support/index.ts"

/** A client on a TestClock. Its calls take 2 ms and 900 ms, and then one opens its circuit. */
export const busyClient = async (metrics, name = "users") => {
  const { advance, layer, sleep } = await virtualTime()
  const client = Resilience.toPromise(
    { name, circuitBreaker: { consecutiveFailures: 1 }, bulkhead: { concurrency: 3 } },
    { layer, telemetry: { metrics } }
  )
  onTestFinished(client.dispose)
  for (const millis of [2, 900]) await Promise.all([client.execute(() => sleep(millis)), advance(millis)])
  await Promise.allSettled([client.execute(() => Promise.reject(boom))])
  return client
}
