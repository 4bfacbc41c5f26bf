/** The preset's breaker, before a server that answers 503. The `fetch` is a stand-in, and opens no socket. */
import { describe, expect, it, onTestFinished } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { tags, virtualTime, watch } from "../../support/index.ts"

const HINT = { "retry-after": "1" }

/** Makes 20 requests a second for 4 s. `isServed` is asked for each try, by its number. */
const opens = async (spec, isServed, headers) => {
  const time = await virtualTime()
  const events: Array<any> = []
  let tries = 0
  const fetch = async () => (isServed(tries++) ? new Response() : new Response(null, { status: 503, headers }))
  const client = resilientFetch(spec, { fetch, layer: time.layer, onEvent: (event) => void events.push(event) })
  onTestFinished(() => client.dispose())
  const stop = new AbortController()
  for (let request = 0; request < 80; request++) {
    watch(client("http://localhost/", { signal: stop.signal }))
    await time.advance(50)
  }
  stop.abort()
  expect(tries).toBeGreaterThanOrEqual(10)
  return tags(events).includes("CircuitOpened")
}

const oneInFour = (index) => index % 4 === 0

describe.each([{}, { retry: false }])("with %o, the circuit", (spec) => {
  it.each([
    ["stays closed for 503 with Retry-After, while some calls are served", {}, oneInFour, HINT, false],
    ["opens without the header", {}, oneInFour, {}, true],
    ["opens if nothing is served", {}, () => false, HINT, true],
    ["opens if nothing is served any more", {}, (index) => index < 5, HINT, true],
    ["opens by a written rule", { circuitBreaker: { failureRate: 0.5 } }, oneInFour, HINT, true],
    ["takes the user's retryAfter too", { circuitBreaker: { retryAfter: () => 1000 } }, oneInFour, {}, false]
  ])("%s", async (_, more, isServed, headers, expected) =>
    expect(await opens({ ...spec, ...more }, isServed, headers)).toBe(expected)
  )
})
