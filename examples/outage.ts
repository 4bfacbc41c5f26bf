/** `npm start`: the same traffic, with and without protection, against a real server that has a bad few seconds. */
import { once } from "node:events"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { Resilience, type ResilienceEvent } from "effect-resilience"

const phases = ["healthy", "flaky", "hung", "down", "recovered"] as const
type Phase = (typeof phases)[number]
const PHASE_MS = 1800
const GAP_MS = 20
/** The unprotected caller has to give up at some point too. */
const PATIENCE_MS = 2000

const row = (): {
  calls: number
  fresh: number
  fallback: number
  failed: number
  requests: number
  times: Array<number>
} => ({ calls: 0, fresh: 0, fallback: 0, failed: 0, requests: 0, times: [] })
const results = new Map(phases.map((phase) => [phase, { unprotected: row(), protected: row() }]))
type Side = "unprotected" | "protected"
let phase: Phase = "healthy"

const server = createServer((request, response) => {
  const [, side, sentIn] = request.url!.split("/") as [string, Side, Phase]
  const count = ++results.get(sentIn)![side].requests
  if (phase === "hung") return
  if (phase === "down") request.socket.destroy()
  else if (phase === "flaky" && count % 3 === 0) response.writeHead(503).end()
  else setTimeout(() => response.end("fresh"), 5)
}).listen(0, "127.0.0.1")
await once(server, "listening")
const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`

const get = async (path: string, signal: AbortSignal): Promise<string> => {
  const response = await fetch(origin + path, { signal })
  if (!response.ok) throw new Error(`HTTP ${response.status}`)
  return response.text()
}

const started = performance.now()
const say = (text: string): void =>
  console.log(`${((performance.now() - started) / 1000).toFixed(2).padStart(6)} s  ${text}`)
const shown = new Map<string, number>()

const narrate = (event: ResilienceEvent): void => {
  const sample = (text: string): void => {
    const count = shown.get(event._tag) ?? 0
    shown.set(event._tag, count + 1)
    if (count < 2) say(`  ${text}${count === 1 ? " (and so on)" : ""}`)
  }
  const why = "error" in event && event.error instanceof Error ? event.error.message : ""
  if (event._tag === "RetryScheduled") sample(`retry ${event.attempt} in ${Math.round(event.delayMs)} ms: ${why}`)
  if (event._tag === "FallbackUsed") sample(`fallback: ${why}`)
  if (event._tag === "CircuitOpened") say(`  CIRCUIT OPEN for ${event.openForMs} ms (${event.reason})`)
  if (event._tag === "CircuitHalfOpened") say("  circuit half-open: one probe goes through")
  if (event._tag === "CircuitClosed") say("  CIRCUIT CLOSED")
}

const client = Resilience.toPromise(
  {
    name: "demo",
    fallback: () => "fallback",
    totalTimeout: "600ms",
    retry: { retries: 3, backoff: { type: "exponential", base: "20ms", jitter: "full" } },
    circuitBreaker: { consecutiveFailures: 5, openFor: "500ms" },
    bulkhead: { concurrency: 50 },
    timeout: "200ms"
  },
  { onEvent: narrate }
)

const measure = async (side: Side, call: (path: string) => Promise<string>): Promise<void> => {
  const tally = results.get(phase)![side]
  const start = performance.now()
  tally.calls++
  const answer = await call(`/${side}/${phase}`).catch(() => "failed")
  tally[answer as "fresh" | "fallback" | "failed"]++
  tally.times.push(performance.now() - start)
}

const calls: Array<Promise<void>> = []
for (phase of phases) {
  say(`The server is ${phase}.`)
  shown.clear()
  for (const end = performance.now() + PHASE_MS; performance.now() < end; await sleep(GAP_MS)) {
    calls.push(measure("unprotected", (path) => get(path, AbortSignal.timeout(PATIENCE_MS))))
    calls.push(measure("protected", (path) => client.execute(({ signal }) => get(path, signal))))
  }
}
await Promise.all(calls)
await client.dispose()
server.close().closeAllConnections()

const line = (...cells: Array<string | number>): void =>
  console.log(cells.map((cell, column) => (column < 2 ? String(cell).padEnd(12) : String(cell).padStart(10))).join(""))
console.log()
line("Server", "Caller", "Calls", "Fresh", "Fallback", "Failed", "Requests", "p50 ms", "p99 ms")
for (const [name, sides] of results) {
  for (const [side, { calls, failed, fallback, fresh, requests, times }] of Object.entries(sides)) {
    const quantile = (share: number): number =>
      Math.round(times.sort((a, b) => a - b)[Math.ceil(share * times.length) - 1]!)
    line(
      side === "unprotected" ? name : "",
      side,
      calls,
      fresh,
      fallback,
      failed,
      requests,
      quantile(0.5),
      quantile(0.99)
    )
  }
}
