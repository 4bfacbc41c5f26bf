import { expect, it, onTestFinished } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { Bulkhead, BulkheadLayer, Resilience, Store, StoreError } from "../../src/index.ts"
import { linkTo, newStore } from "../Store/support.ts"
import { listening, ok, virtualTime } from "../support/index.ts"

const reconfigured = async (before, after, redact = false) => {
  const [events, lines]: [Array<any>, Array<any>] = [[], []]
  const client = Resilience.toPromise(before, {
    onEvent: (event) => void events.push(event),
    telemetry: { redact, logs: { logger: (line) => void lines.push(line) } }
  })
  await client.reconfigure(after)
  const { changes } = events.find(({ _tag }) => _tag === "Reconfigured")
  return { changes: changes.map(({ from, option, to }) => [option, from, to]), logged: lines[0].fields.changes }
}

it.each([
  ["nothing, for another spelling", { timeout: "2s", retry: true }, { timeout: 2000, retry: {} }, []],
  [
    "a default that gives way",
    { bulkhead: { concurrency: 2 } },
    { bulkhead: { concurrency: 2, queue: 5 } },
    [["bulkhead.queue", 0, 5]]
  ],
  [
    "a value inside another",
    { retry: { backoff: { type: "constant", delay: "1s" } } },
    { retry: { backoff: { type: "constant", delay: "2s" } } },
    [["retry.backoff.delay", 1000, 2000]]
  ],
  [
    "stages that come and go",
    { bulkhead: { concurrency: 2 } },
    { bulkhead: false, circuitBreaker: true },
    [
      ["bulkhead", expect.objectContaining({ concurrency: 2 }), null],
      ["circuitBreaker", null, expect.objectContaining({ failureRate: 0.5 })]
    ]
  ]
])("Reconfigured tells of %s", async (_, before, after, changes) =>
  expect((await reconfigured(before, after)).changes).toEqual(changes)
)

it("the log has the old and the new value", async () => {
  const { logged } = await reconfigured({ bulkhead: { concurrency: 2 } }, { bulkhead: { concurrency: 3 } })
  expect(logged).toBe("bulkhead.concurrency: 2 -> 3")
})

it("the log has no fallback's value, and with redact no key", async () => {
  const { logged } = await reconfigured({}, { fallback: "SECRET", circuitBreaker: { key: "SECRET" } }, true)
  expect([/fallback: .*circuitBreaker: /.test(logged), logged.includes("SECRET")]).toEqual([true, false])
})

it.effect("a layer tells of its changes too", () =>
  listening(function* (events) {
    yield* Resilience.bulkhead(ok)
    yield* (yield* Bulkhead).reconfigure({ concurrency: 3 })
    expect(events.at(-1).changes).toEqual([{ option: "bulkhead.concurrency", from: 2, to: 3 }])
  }).pipe(Effect.provide(BulkheadLayer({ concurrency: 2 })))
)

it.each([
  ["rateLimit", { limit: 5, per: "1s" }],
  ["bulkhead", { concurrency: 2 }],
  ["circuitBreaker", {}]
])("health forgets the failing store of a %s that is no longer shared", async (stage, options) => {
  const { advance, layer } = await virtualTime()
  const link = linkTo(Effect.runSync(Effect.provide(newStore, layer)))
  link.isDown = true
  link.store.watchCircuits = (_, tell) => (tell(new StoreError({ reason: "unavailable", message: "down" })), () => {})
  const client = Resilience.toPromise(
    { [stage]: { ...options, shared: true } },
    { layer: Layer.merge(layer, Layer.succeed(Store, link.store)) }
  )
  onTestFinished(client.dispose)
  const health = async () => {
    const { policies, status } = await client.health()
    return [status, JSON.stringify(policies).includes("StoreError")]
  }
  await client.execute(() => 1)
  await advance("1 second")
  expect(await health()).toEqual(["degraded", true])
  await client.reconfigure({ [stage]: options })
  expect(await health()).toEqual(["ok", false])
})
