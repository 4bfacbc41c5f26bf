import { AsyncLocalStorage } from "node:async_hooks"
import { expect, it } from "vitest"
import { Resilience } from "../../src/index.ts"
import { eventually, never } from "../support/index.ts"

const keys = ["alice", "bob", "carol"]

const cases: Record<string, [tag: string, spec: any, then?: (client) => unknown]> = {
  "a timeout": ["TimedOut", { timeout: 20 }],
  "a hedge": ["HedgeStarted", { hedge: { delay: 5 }, totalTimeout: 100 }],
  "a wait that is too long": ["Rejected", { bulkhead: { concurrency: 1, queue: 1, maxWait: 5 }, timeout: 100 }],
  "a pause that turns waiters away": [
    "Rejected",
    { rateLimit: { limit: 1, per: "10s", maxWait: "15s" }, timeout: 100 },
    (client) => Promise.all(keys.map((key) => client.rateLimiter.pause("1h", { key })))
  ]
}

it.for(Object.keys(cases).flatMap((name) => [[name, "sync"] as const, [name, "async"] as const]))(
  "%s: a %s listener sees the async context of the event's own call",
  async ([name, kind]) => {
    const [tag, spec, then] = cases[name]!
    const request = new AsyncLocalStorage()
    const seen = new Set()
    const onEvent = (event) => {
      if (event._tag === tag) seen.add(`${event.key} in ${String(request.getStore())}`)
      return kind === "async" ? new Promise((resolve) => setTimeout(resolve, 1)) : undefined
    }
    const client = Resilience.toPromise(spec, { onEvent })
    const calls = [...keys, ...keys].map((key) => request.run(key, () => client.execute(never, { key })))
    await Promise.allSettled([...calls, then?.(client)])
    await eventually(() => expect(seen).toEqual(new Set(keys.map((key) => `${key} in ${key}`))), 2000)
  }
)
