import { execFile } from "node:child_process"
import { getEventListeners } from "node:events"
import { promisify } from "node:util"
import { describe, expect, it } from "@effect/vitest"
import { hedgedFetch, resilientFetch } from "../../../src/Http/client/fetch.ts"
import { retryAfterMillis } from "../../../src/Http/client/waits.ts"
import { listen, serve, statuses } from "../../support/http.ts"
import { caught, eventually, tally } from "../../support/index.ts"

const quick = { retry: { backoff: { type: "immediate" } } } as const

it("the preset is as documented; stages can be changed and removed", async () => {
  const optionsOf = (wrapped) =>
    Object.fromEntries(wrapped.describe().stages.map(({ options, stage }) => [stage, options]))
  const wrapped = resilientFetch()
  expect(optionsOf(wrapped)).toMatchObject({
    totalTimeout: { duration: 30_000 },
    timeout: { duration: 10_000 },
    retry: { retries: 3, backoff: { jitter: "full" } },
    circuitBreaker: { failureRate: 0.5 },
    bulkhead: { concurrency: 256 }
  })
  await wrapped.reconfigure({ totalTimeout: "2s", retry: false, bulkhead: false })
  expect(optionsOf(wrapped)).toEqual({
    totalTimeout: expect.anything(),
    circuitBreaker: expect.anything(),
    timeout: { duration: 2000, cooperative: false }
  })
  expect(() => resilientFetch({ cache: { ttl: 1 } } as any)).toThrow("Unknown option cache")
  expect(() => hedgedFetch(["https://user:SECRET@a.example"])).toThrow(/^(?!.*SECRET).*no credentials/)
})

it("gives the runtime's own Response, and takes a URL or a Request", async () => {
  const { seen, url } = await serve((response, _, request) =>
    request.url === "/old" ? response.writeHead(302, { location: "/new" }).end() : response.end("{}")
  )
  const response = await resilientFetch()(new URL("/old", url))
  expect([response.constructor, response.url, response.redirected, await response.clone().json()]).toEqual([
    Response,
    `${url}/new`,
    true,
    {}
  ])
  expect(
    (
      await resilientFetch()(
        new Request(`${url}/old`, { redirect: "manual", headers: { a: "1" }, referrer: `${url}/from` })
      )
    ).status
  ).toBe(302)
  expect(seen.at(-1).headers).toMatchObject({ a: "1", referer: `${url}/from` })
})

describe("bodies", () => {
  const form = new FormData()
  form.append("file", new File(["payload"], "a.txt"))

  it.each([
    ["text", "payload"],
    ["a Blob", new Blob(["payload"])],
    ["parameters", new URLSearchParams("payload")],
    ["a form", form],
    ["an ArrayBuffer", new TextEncoder().encode("payload").buffer]
  ])("%s is sent again, from the options or from a Request, also to another endpoint", async (_, body) => {
    const { seen, url } = await serve((response, n) => response.writeHead(n % 2 ? 503 : 200).end())
    await resilientFetch(quick)(url, { method: "PUT", body })
    await resilientFetch(quick)(new Request(url, { method: "PUT", body }))
    await hedgedFetch([url, `${url}/other`])(new Request(url, { method: "PUT", body }))
    expect(seen.map((request) => request.method === "PUT" && request.body.includes("payload"))).toEqual(
      Array(6).fill(true)
    )
    expect(seen[3].headers["content-type"]).toBe(seen[2].headers["content-type"])
  })

  it("a buffer that the caller changes afterwards is sent as it was", async () => {
    const { seen, url } = await serve(statuses(503, 200))
    const body = Buffer.from("first")
    const pending = resilientFetch(quick)(url, { method: "PUT", body })
    body.fill("x")
    await pending
    expect(seen.map((request) => String(request.body))).toEqual(["first", "first"])
  })

  it.each(["options", "Request"])("a stream in the %s is sent once, and never buffered", async (where) => {
    let [requests, finish]: any = [0]
    const body = new ReadableStream({
      start: (controller) => (controller.enqueue(new Uint8Array(1)), (finish = () => controller.close()))
    })
    // The stream ends only once the server has its first byte.
    const { url } = await listen(
      (request, response) => (requests++, request.once("data", finish).on("end", () => response.writeHead(503).end()))
    )
    const init = { method: "PUT", body, duplex: "half" }
    expect([
      (await (where === "Request" ? resilientFetch(quick)(new Request(url, init)) : resilientFetch(quick)(url, init)))
        .status,
      requests
    ]).toEqual([503, 1])
  })
})

describe("signals", () => {
  it("the caller's signal stops the request, and the body after the headers", async () => {
    const { seen, url } = await serve((response, n) => n > 1 && response.write("head"))
    const [before, after] = [new AbortController(), new AbortController()]
    const pending = caught(resilientFetch()(url, { signal: before.signal }))
    await eventually(() => expect(seen).toHaveLength(1))
    before.abort("early")
    const response = await resilientFetch({ totalTimeout: false })(new Request(url, { signal: after.signal }))
    const reading = caught(response.text())
    globalThis.gc!()
    await new Promise((resolve) => setTimeout(resolve, 10))
    globalThis.gc!()
    after.abort("late")
    expect([await pending, await reading]).toEqual(["early", "late"])
    await eventually(() => expect(seen.map(({ closed }) => closed)).toEqual([true, true]))
  })

  it("no listener stays on a shared signal", async () => {
    const { url } = await serve(statuses(200))
    const [{ signal }, wrapped] = [new AbortController(), resilientFetch()]
    await Promise.all(Array.from({ length: 50 }, () => wrapped(url, { signal })))
    expect(getEventListeners(signal, "abort")).toEqual([])
  })

  it("a body that nobody reads, and idle policies, keep no process alive", async () => {
    const { url } = await serve(statuses(200))
    const script = `
      import { resilientFetch } from "effect-resilience/fetch"
      import { Resilience } from "effect-resilience"
      const client = Resilience.toPromise({ cache: { ttl: "1h" }, lock: { ttl: "1h" }, timeout: "1h", rateLimit: { limit: 1, per: "1h" }, circuitBreaker: { consecutiveFailures: 1, openFor: "1h", healthCheck: () => true } }, { telemetry: { metrics: true, health: true } })
      await client.execute(() => new Promise((_, reject) => setTimeout(reject, 5)), { cacheKey: "k" }).catch(() => {})
      console.log((await resilientFetch({ totalTimeout: "1h" })("${url}")).status)`
    expect(
      (await promisify(execFile)(process.execPath, ["--input-type=module", "-e", script], { timeout: 30_000 })).stdout
    ).toContain("200")
  })
})

it("its own errors quote neither credentials nor header values", async () => {
  const { url } = await serve(statuses(200))
  for (const args of [
    [url.replace("//", "//user:SECRET@")],
    ["nonsense?SECRET"],
    [url, { headers: { authorization: "SECRET\nx" } }]
  ] as Array<[string, RequestInit?]>) {
    const error = await caught(resilientFetch()(...args))
    expect([error.constructor, error.message.includes("SECRET")]).toEqual([TypeError, false])
  }
})

it.each([
  ["120", 120_000],
  ["Sun, 06 Nov 1994 08:49:37 GMT", 7000],
  ["Sunday, 06-Nov-94 08:49:37 GMT", 7000],
  ["Sun Nov  6 08:49:37 1994", 7000],
  ["Sun, 06 Nov 1994 08:00:00 GMT", 0],
  ["-1", undefined],
  ["soon", undefined]
])("Retry-After: %s", (value, millis) => {
  expect(retryAfterMillis(value, "Sun, 06 Nov 1994 08:49:30 GMT", 0)).toBe(millis)
  expect(retryAfterMillis(value, undefined, Date.UTC(1994, 10, 6, 8, 49, 30))).toBe(millis)
})

it("weights give each endpoint its share of first tries", async () => {
  const [heavy, light] = ["http://127.0.0.1/heavy", "http://127.0.0.1/light"]
  // This fetch opens no socket.
  const api = hedgedFetch(
    [{ url: heavy, weight: 3 }, light],
    { hedge: { delay: "1h" } },
    { fetch: async (url) => new Response(url as string) }
  )
  const firsts: Array<string> = []
  while (firsts.length < 2000) firsts.push(await (await api("/")).text())
  expect(tally(firsts)[`${heavy}/`]! / 2000).toBeCloseTo(0.75, 1)
})
