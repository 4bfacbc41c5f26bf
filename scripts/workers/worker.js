/** The Worker that check.ts drives. Every client is made at module scope, and shared by all requests. */
import { Effect, Layer } from "effect"
import { MemoryStoreLayer, Resilience } from "effect-resilience"
import { resilientFetch } from "effect-resilience/fetch"
import { limitHandler } from "effect-resilience/server"

const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis))
const bulkhead = { concurrency: 1, queue: 20 }
const rateLimit = { limit: 1, per: 100, maxWait: "1 min" }
const breaker = { consecutiveFailures: 1, openFor: 1, probeTimeout: "1h" }
const heard = []

const specs = {
  timeout: [{ timeout: 300 }],
  hedge: [{ hedge: { delay: 20 }, retry: true, totalTimeout: 300 }],
  bulkhead: [{ bulkhead }],
  bulkheadWithoutQueue: [{ bulkhead: { concurrency: 1 } }],
  adaptive: [{ bulkhead: { concurrency: "adaptive", maxConcurrency: 1, queue: 20, maxWait: "1 min" } }],
  sharedBulkhead: [{ bulkhead: { ...bulkhead, shared: true } }, { layer: MemoryStoreLayer }],
  limiter: [{ rateLimit }],
  sharedLimiter: [{ rateLimit: { ...rateLimit, shared: true } }, { layer: MemoryStoreLayer }],
  lock: [{ lock: true }],
  singleFlight: [{ singleFlight: true }],
  cache: [{ cache: { ttl: 1 } }],
  staleCache: [{ cache: { ttl: 1, staleWhileRevalidate: "1h" } }],
  breaker: [{ circuitBreaker: breaker }],
  healthCheck: [{ circuitBreaker: { ...breaker, healthCheck: () => sleep(100) } }],
  layer: [{}, { layer: Layer.effectDiscard(Effect.uninterruptible(Effect.sleep(100))) }],
  listener: [{}, { onEvent: async (event) => void (await sleep(50), heard.push(event.key)) }]
}

/** One set for each group of scenarios, so that they can run side by side. */
const clients = Object.fromEntries(
  ["overlap", "kill", "stall"].flatMap((group) =>
    Object.entries(specs).map(([name, [spec, options]]) => [`${group}/${name}`, Resilience.toPromise(spec, options)])
  )
)
const policy = Resilience.standard({ bulkhead, rateLimit })
const upstream = resilientFetch({ bulkhead, timeout: 300, retry: { backoff: { type: "immediate" } } })
const limited = limitHandler(async () => (await sleep(30), new Response("ok")), { bulkhead })

const running = new Map()

const call = (name, query) => {
  const work = async ({ signal }) => {
    const inside = running.get(name) ?? { now: 0, most: 0, runs: 0 }
    running.set(name, inside)
    inside.runs++
    inside.most = Math.max(inside.most, ++inside.now)
    // Its clock stands still while it computes, so a Worker cannot spin for a time.
    for (let step = Number(query.get("spin")); step > 0; step--) inside.noise = Math.sqrt(step)
    await sleep(Number(query.get("ms")))
    inside.now--
    signal.throwIfAborted()
    inside.finished = (inside.finished ?? 0) + 1
    if (query.has("fail")) throw new Error("down")
    return "ok"
  }
  return clients[name].execute(work, { cacheKey: "k", key: query.get("key") ?? undefined }).catch((error) => error.name)
}

export default {
  async fetch(request) {
    const { pathname, searchParams: query } = new URL(request.url)
    const name = pathname.slice(1)
    if (name === "stats") return Response.json({ ...running.get(query.get("of")), heard })
    if (name === "effect") return new Response(await Effect.runPromise(policy(Effect.as(Effect.sleep(30), "ok"))))
    if (name === "fetch") return upstream(query.get("url")).catch((error) => new Response(error.name))
    if (name === "handler") return limited(request)
    const result = call(name, query)
    if (query.has("linger")) await sleep(200)
    // Answering before the call has ended makes the runtime drop its timers, as when it kills a request.
    return new Response(await (query.has("leave") ? sleep(20).then(() => "left") : result))
  }
}
