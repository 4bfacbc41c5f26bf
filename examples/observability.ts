/** A service with `/metrics` and `/health`. Pass `--stay` to keep it up and look for yourself. */
import assert from "node:assert/strict"
import { resilientFetch } from "effect-resilience/fetch"
import { prometheusContentType, prometheusText } from "effect-resilience/prometheus"
import { serve } from "./serve.ts"

const inventory = await serve((_, response) => response.writeHead(503).end())
const callInventory = resilientFetch(
  { name: "inventory", retry: { retries: 1 }, circuitBreaker: { consecutiveFailures: 4, openFor: "1 min" } },
  { telemetry: true }
)

const answer = async (path: string | undefined): Promise<[status: number, type: string, body: string]> => {
  if (path === "/metrics") return [200, prometheusContentType, prometheusText()]
  if (path === "/health") return [200, "application/json", JSON.stringify(await callInventory.health(), null, 2)]
  const response = await callInventory(inventory.url).catch(() => undefined)
  return response?.ok ? [200, "text/plain", await response.text()] : [502, "text/plain", "Inventory is unavailable"]
}
const app = await serve(
  (request, response) =>
    void answer(request.url).then(([status, type, body]) =>
      response.writeHead(status, { "content-type": type }).end(body)
    )
)

const read = (path: string): Promise<string> => fetch(app.url + path).then((response) => response.text())
for (let call = 0; call < 5; call++) await read("/stock")
const metrics = await read("/metrics")
const health = JSON.parse(await read("/health"))
console.log(
  metrics
    .split("\n")
    .filter((line) => /^resilience_(?!.*duration)/.test(line))
    .join("\n")
)
console.dir(
  {
    status: health.status,
    traffic: health.policies[0].traffic,
    circuits: health.policies[0].stages.circuitBreaker.circuits
  },
  { depth: 4 }
)
assert.match(metrics, /resilience_circuit_state\{policy="inventory",state="open"\} 1/)
assert.equal(health.status, "degraded")

if (process.argv.includes("--stay")) console.log(`See ${app.url}/metrics and ${app.url}/health`)
else for (const server of [app, inventory]) server.close()
