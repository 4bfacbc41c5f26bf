/** The decisions that all three kinds of server share, through `limitHandler` and without sockets. */
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { limitHandler } from "../../../src/Http/server/index.ts"
import { MemoryStoreLayer, Resilience } from "../../../src/index.ts"
import { boom, caught, never, turn, virtualTime, watch } from "../../support/index.ts"

const once = { limit: 1, per: "1 min" }
const header = (name) => (request) => request.headers.get(name)

const serve = async (spec, handle: any = () => new Response("ok")) => {
  const time = await virtualTime()
  const events: Array<any> = []
  const handler = limitHandler(
    handle,
    { address: () => "192.0.2.1", ...spec },
    { layer: time.layer, onEvent: (event) => void events.push(event) }
  )
  onTestFinished(() => handler.dispose())
  const send = (headers = {}, signal?) => handler(new Request("http://localhost/", { headers, signal }))
  return { ...time, events, handler, send, status: async (headers?) => (await send(headers)).status }
}

describe("an error that is not our refusal reaches the caller", () => {
  it.each<any>([
    ["RateLimitError", { rateLimit: once }],
    ["BulkheadFullError", { bulkhead: { concurrency: 1 } }]
  ])("a handler's own %s", async (tag, spec) => {
    const vendor = Resilience.toPromise(spec)
    onTestFinished(() => vendor.dispose())
    watch(vendor.execute(never))
    const { send } = await serve(spec, () => vendor.execute(() => new Response()))
    expect((await caught(send()))._tag).toBe(tag)
  })

  it.each(["skip", "key", "cost", "priority", "tenant"])("one that %s throws", async (option) => {
    const { send } = await serve({
      rateLimit: once,
      bulkhead: { concurrency: 1 },
      [option]: () => Promise.reject(boom)
    })
    expect(await caught(send())).toBe(boom)
  })

  it.each<any>([
    ["key", {}],
    ["cost", -1],
    ["priority", "urgent"],
    ["tenant", {}],
    ["tenant", NaN]
  ])("a %s that makes no sense", async (option, answer) => {
    const { send } = await serve({ rateLimit: once, bulkhead: { concurrency: 1 }, [option]: () => answer })
    expect((await caught(send())).message).toContain(`Invalid option ${option} `)
  })
})

it.each<any>([
  [{}, /rateLimit.*a rateLimit, a bulkhead or both/],
  [{ bulkhead: { concurrency: 1 }, headers: true }, /headers.*a rateLimit to tell of/]
])("a spec that could do nothing is refused: %j", (spec, message) =>
  expect(() => limitHandler(() => new Response(), spec)).toThrow(message)
)

it.each<any>([
  [null, "@192.0.2.1"],
  [undefined, "@192.0.2.1"],
  [7n, "7"],
  [["a", "b"], "a, b"],
  ["@192.0.2.1", "\\@192.0.2.1"],
  ["\\@192.0.2.1", "\\\\@192.0.2.1"],
  ["me@example.com", "me@example.com"]
])("the controls know the key %s as %s", async (chosen, key) => {
  const { handler, status } = await serve({ rateLimit: once, key: () => chosen })
  expect([await status(), await status()]).toEqual([200, 429])
  await handler.rateLimiter.reset({ key })
  expect(await status()).toBe(200)
})

it.each<any>([
  ["every call", {}, [200, 399, 400]],
  ["statuses from 400 on", { count: "failures" }, [400]],
  ["what whenResult chooses", { count: "failures", whenResult: ({ status }) => status === 399 }, [399]],
  ["no status, with only when", { count: "failures", when: () => true }, []]
])("the quota counts %s", async (_, options, counted) => {
  const { status } = await serve(
    { rateLimit: { ...once, ...options }, key: header("status") },
    (request) => new Response("", { status: Number(request.headers.get("status")) })
  )
  const refused: Array<number> = []
  for (const code of [200, 399, 400]) {
    await status({ status: code })
    if ((await status({ status: code })) === 429) refused.push(code)
  }
  expect(refused).toEqual(counted)
})

it("by default, clients past maxKeys are served", async () => {
  const { status } = await serve({ rateLimit: { ...once, maxKeys: 1 }, key: header("user") })
  expect([await status({ user: "a" }), await status({ user: "b" })]).toEqual([200, 200])
})

it("a request of higher priority pushes a lower one out of the queue", async () => {
  const { send } = await serve({ bulkhead: { concurrency: 1, queue: 1 }, priority: header("priority") }, never)
  const requests = ["normal", "low", "high"].map((priority) => watch(send({ priority })))
  await turn()
  expect(requests.map(({ value }) => value?.status)).toEqual([undefined, 503, undefined])
})

it("events carry the name `server`, and a request is one call", async () => {
  const { events, send } = await serve({ rateLimit: once })
  await send()
  await send()
  expect(events.filter(({ _tag }) => /Rejected|Call/.test(_tag)).map(({ _tag, name }) => `${name} ${_tag}`)).toEqual([
    "server CallEnded",
    "server Rejected",
    "server CallEnded"
  ])
})

it.each<any>([
  [429, "5", "60"],
  [503, "5", "60"],
  [429, "120", "120"],
  [301, "5", "5"],
  [429, "5 s", "5 s"],
  [429, "in 5", "in 5"]
])("a handler's %i with Retry-After %j, on a spent quota, says %j", async (status, own, sent) => {
  const { send } = await serve({ rateLimit: once }, () => new Response("", { status, headers: { "retry-after": own } }))
  expect((await send()).headers.get("retry-after")).toBe(sent)
})

it("an inner limiter's refusal waits for an outer quota only if that is spent", async () => {
  const inner = await serve({ rateLimit: { limit: 1, per: "5s" }, headers: false })
  const limits = [
    { limit: 3, per: "3 min" },
    { limit: 100, per: "100 hours" }
  ]
  const { send } = await serve({ rateLimit: { limits }, headers: false }, inner.handler)
  const waits: Array<unknown> = []
  for (let count = 0; count < 3; count++) waits.push((await send()).headers.get("retry-after"))
  expect(waits).toEqual([null, "5", "60"])
})

it("a refuse option that throws is reported, and the plain refusal goes out", async () => {
  const logs = (["log", "warn", "error"] as const).map((level) => vi.spyOn(console, level).mockReturnValue())
  onTestFinished(() => logs.forEach((log) => log.mockRestore()))
  const { send } = await serve({ rateLimit: once, refuse: () => Promise.reject(boom) })
  await send()
  expect(await (await send()).text()).toBe("Too Many Requests")
  expect(logs.flatMap((log) => log.mock.calls).join()).toContain("refuse option failed")
})

it("a shared quota is told in the same fields", async () => {
  const spec = { rateLimit: { ...once, shared: true }, key: () => "user" } as any
  const handler = limitHandler(() => new Response(), spec, { layer: MemoryStoreLayer })
  onTestFinished(() => handler.dispose())
  expect((await handler(new Request("http://localhost/"))).headers.get("ratelimit")).toBe('"server";r=0;t=60')
})

describe("a handler whose client has left", () => {
  const abandoned = async (spec) => {
    const [client, answer] = [new AbortController(), Promise.withResolvers()]
    const server = await serve(spec, () => answer.promise)
    watch(server.send({}, client.signal))
    await turn()
    client.abort()
    await turn()
    return { ...server, answer, running: async () => (await server.handler.bulkhead.state()).running }
  }

  it.each([undefined, 300])("keeps its permit for an abandonAfter of %s", async (abandonAfter) => {
    const { advance, running } = await abandoned({ bulkhead: { concurrency: 1 }, abandonAfter })
    await advance((abandonAfter ?? 10_000) - 1)
    expect(await running()).toBe(1)
    await advance(1)
    expect(await running()).toBe(0)
  })

  it("leaves no timer once it ends", async () => {
    const { answer, running, sleeps } = await abandoned({ bulkhead: { concurrency: 1 } })
    answer.resolve(new Response())
    await turn()
    expect([await running(), await sleeps()]).toEqual([0, 0])
  })

  it("is not waited for without a bulkhead", async () => {
    const { sleeps } = await abandoned({ rateLimit: once })
    expect(await sleeps()).toBe(0)
  })

  it("is not waited for by dispose", async () => {
    const { handler, sleeps } = await abandoned({ bulkhead: { concurrency: 1 } })
    await handler.dispose()
    expect(await sleeps()).toBe(0)
  })
})

describe("tenant", () => {
  it.each<any>([
    ["a header", header("tenant")],
    ["a promise", async (request) => request.headers.get("tenant")],
    ["a number", (request) => Number(request.headers.get("tenant"))],
    ["a list", (request) => ["org", request.headers.get("tenant")]],
    ["null for some", (request) => (request.headers.get("tenant") === "1" ? null : "other")]
  ])("given as %s, wins a quiet one a place in a full queue", async (_, tenant) => {
    const { send } = await serve({ bulkhead: { concurrency: 1, queue: 2 }, tenant }, never)
    const requests: Array<any> = []
    for (const name of "11112") {
      requests.push(watch(send({ tenant: name })))
      await turn()
    }
    await turn()
    expect(requests.map(({ state, value }) => value?.status ?? state)).toEqual([
      "pending",
      "pending",
      503,
      503,
      "pending"
    ])
  })

  it.each<any>([
    [
      "needs a bulkhead",
      { rateLimit: once, key: header("key"), tenant: header("tenant") },
      "expected a bulkhead to share"
    ],
    ["must be a function", { bulkhead: { concurrency: 1 }, tenant: "a" }, "Invalid option tenant"]
  ])("%s", (_, spec, message) => expect(() => limitHandler(() => new Response(), spec)).toThrow(message))
})
