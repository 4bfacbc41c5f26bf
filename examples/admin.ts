/**
 * The operator's page, while one of a shop's dependencies fails. Pass `--stay` to keep it up and look for yourself. It
 * serves `/metrics` too.
 */
import assert from "node:assert/strict"
import { setTimeout as sleep } from "node:timers/promises"
import { MemoryStoreLayer, Resilience } from "effect-resilience"
import { adminMiddleware } from "effect-resilience/admin"
import { resilientFetch } from "effect-resilience/fetch"
import { prometheusContentType, prometheusText } from "effect-resilience/prometheus"
import { serve } from "./serve.ts"

const stays = process.argv.includes("--stay")
const start = performance.now()
/** The payment provider works for 40 s, fails for 80 s, and so on. */
const isOutage = (): boolean => !stays || (performance.now() - start) % 120_000 > 40_000

const provider = await serve(
  (_, response) => void sleep(40 + 60 * Math.random()).then(() => response.writeHead(isOutage() ? 502 : 200).end())
)

const options = { telemetry: { metrics: true } }
const payments = resilientFetch(
  {
    name: "payments",
    timeout: "2s",
    retry: { retries: 1 },
    circuitBreaker: { consecutiveFailures: 5, openFor: "20s" }
  },
  options
)
const search = Resilience.toPromise(
  {
    name: "search",
    timeout: "1s",
    bulkhead: { concurrency: 3, queue: 20 },
    rateLimit: { limit: 30, per: "1s", shared: true }
  },
  { ...options, layer: MemoryStoreLayer }
)
const users = Resilience.toPromise(
  { name: "users", cache: { ttl: "5s" }, retry: true, circuitBreaker: true, timeout: "500ms" },
  options
)

// This server listens on loopback only. A real one checks who is asking.
const admin = adminMiddleware([payments, search, users], { authorize: () => true })
const app = await serve((request, response) =>
  request.url === "/metrics"
    ? response.writeHead(200, { "content-type": prometheusContentType }).end(prometheusText())
    : void admin(request, response)
)

const shop = (): Promise<unknown> =>
  Promise.allSettled([
    payments(provider.url),
    search.execute(() => sleep(50 + 200 * Math.random())),
    users.execute(() => sleep(5 + 20 * Math.random()), { cacheKey: String(Math.floor(50 * Math.random())) })
  ])

if (stays) {
  console.log(`See ${app.url}`)
  for (;;) await Promise.race([shop().then(() => sleep(1000)), sleep(-80 * Math.log(1 - Math.random()))])
}

for (let visit = 0; visit < 4; visit++) await shop()
const report = async (): Promise<{ status: string; policies: Array<{ stages: object }> }> =>
  (await fetch(app.url)).json()
const during = await report()
console.dir(during.policies[0], { depth: 4 })
assert.equal(during.status, "degraded")
assert.match(JSON.stringify(during), /status 502/)

const reset = JSON.stringify({ policy: "payments", action: "reset" })
await fetch(app.url, { method: "POST", headers: { "content-type": "application/json" }, body: reset })
assert.equal((await report()).status, "ok")
for (const server of [app, provider]) server.close()
