/** A Jest test. */
const { CircuitOpenError } = require("effect-resilience")
const { resilientFetch } = require("effect-resilience/fetch")
const { toPromise } = require("effect-resilience/Resilience")

test("the entry points share their classes", async () => {
  const fetch = async () => new Response("", { status: 503 })
  const call = resilientFetch({ retry: false, circuitBreaker: { consecutiveFailures: 1 } }, { fetch })
  await call("http://localhost")
  await expect(call("http://localhost")).rejects.toBeInstanceOf(CircuitOpenError)
  expect(toPromise).toBe(require("effect-resilience").Resilience.toPromise)
})
