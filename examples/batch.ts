/** A batch job that keeps under a vendor's quota of 50 requests in any second. */
import assert from "node:assert/strict"
import { Resilience } from "effect-resilience"
import { serve } from "./serve.ts"

const accepted: Array<number> = []
let refused = 0
const vendor = await serve((request, response) => {
  const now = performance.now()
  if (accepted.filter((time) => time > now - 1000).length >= 50) {
    refused++
    response.writeHead(429).end()
  } else {
    accepted.push(now)
    response.end(request.url!.slice(1).toUpperCase())
  }
})

const client = Resilience.toPromise({
  // Evenly spaced, and a little under the quota, since the network can bunch requests up.
  rateLimit: { algorithm: "leaky-bucket", limit: 40, per: "1s", maxWait: "1 min" },
  retry: { retries: 5, backoff: { type: "constant", delay: "500ms" } },
  timeout: "5s"
})

const words = Array.from({ length: 100 }, (_, index) => `word${index}`)
const translated = await client.map(
  words,
  async (word, { signal }) => {
    const response = await fetch(`${vendor.url}/${word}`, { signal })
    if (!response.ok) throw new Error(`HTTP ${response.status}`)
    return response.text()
  },
  {
    concurrency: 8,
    onProgress: ({ completed, total }) => completed % 25 === 0 && console.log(`${completed} of ${total}`)
  }
)
vendor.close()

console.log(`The vendor accepted ${accepted.length} requests and refused ${refused}.`)
assert.deepEqual(
  translated,
  words.map((word) => word.toUpperCase())
)
