import { inspect } from "node:util"
import { Effect } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { resilientClient } from "../../../src/Http/effect.ts"
import { serve, statuses } from "../../support/http.ts"
import { caught, eventually, tags, virtualTime, watch } from "../../support/index.ts"
import { clients, quick, read } from "./drivers.ts"

const single = { streaming: true, bulkhead: { concurrency: 1, queue: 0 } } as const

/** The first response is left open after its head. */
const heldOpen = async () => {
  const held: any = {}
  const server = await serve((response, n) =>
    n > 1 ? response.end("next") : (held.response = response).write("head ")
  )
  return { ...server, held }
}

describe.each(clients)("%s with streaming", (_, make) => {
  it("holds the permit until the body ends, past the try's timeout", async () => {
    const [{ held, url }, { send }] = [await heldOpen(), make({ ...single, timeout: 500 })]
    const text = read(await send(url))
    await new Promise((resolve) => setTimeout(resolve, 600))
    expect((await caught(send(url)))._tag).toBe("BulkheadFullError")
    held.response.end("tail")
    expect([await text, await read(send(url))]).toEqual(["200 head tail", "200 next"])
  })

  it("retries until the headers, and gives the last bad response whole", async () => {
    const { url } = await serve(statuses(503, 200, 404, 204, 200))
    const { send } = make({ ...quick, ...single })
    expect([await read(send(url)), await read(send(url)), (await send(url)).status, await read(send(url))]).toEqual([
      "200 body 2",
      "404 body 3",
      204,
      "200 body 5"
    ])
  })

  it.each<any>([
    ["is cut", {}, (response) => response.destroy()],
    ["goes silent", { idleTimeout: 300 }, () => {}],
    ["outlasts a total timeout", { totalTimeout: 700 }, () => {}]
  ])("a body that %s fails its reader, counts, and is not sent again", async (_name, spec, spoil) => {
    const { held, seen, url } = await heldOpen()
    const { events, send } = make({ ...quick, ...single, ...spec, circuitBreaker: { consecutiveFailures: 1 } })
    const failed = caught((await send(`${url}/?SECRET`)).text())
    spoil(held.response)
    await failed
    await eventually(() =>
      expect([tags(events, /Opened|Retry/), seen.map(({ closed }) => closed)]).toEqual([["CircuitOpened"], [true]])
    )
    expect(inspect(events, { depth: 20 })).not.toContain("SECRET")
  })

  it.each<any>([
    ["204", "GET", (response) => response.writeHead(204).end()],
    ["205", "GET", (response) => response.writeHead(205).end()],
    ["304", "GET", (response) => response.writeHead(304, { "content-length": "5" }).end()],
    ["200", "HEAD", (response) => response.writeHead(200, { "content-length": "5" }).end()],
    ["200", "POST", (response) => response.writeHead(200, { "content-length": "0" }).end()]
  ])("an empty %s to a %s holds no permit", async (status, method, answer) => {
    const [{ url }, { send }] = [await serve(answer), make({ ...single, retry: false })]
    const responses = [await send(url, { method }), await send(url, { method })]
    expect(await Promise.all(responses.map(read))).toEqual([`${status} `, `${status} `])
  })

  it("nor does a chunked body that turns out to be empty", async () => {
    const { url } = await serve((response) => (response.flushHeaders(), setTimeout(() => response.end(), 20)))
    const { send } = make({ streaming: true, retry: false, bulkhead: { concurrency: 1, queue: 1, maxWait: "3s" } })
    const responses = [await send(url), await send(url)]
    expect(await Promise.all(responses.map(read))).toEqual(["200 ", "200 "])
  })

  it("a body that nobody reads is let go, and is no failure", async () => {
    const { seen, url } = await heldOpen()
    const { send } = make({ ...single, idleTimeout: 200, circuitBreaker: { consecutiveFailures: 1 } })
    const response = await send(url)
    await eventually(() => expect(seen[0].closed).toBe(true))
    expect(inspect(await caught(response.text()), { depth: 9 })).toContain("nobody read")
    expect(await read(send(url))).toBe("200 next")
  })
})

describe("fetch with streaming", () => {
  it("the response, and its clone, keep their url, redirected, type and headers", async () => {
    const { url } = await serve((response, n) =>
      response.writeHead(n % 2 ? 302 : 200, { location: "/new", "set-cookie": ["a=1", "b=2"] }).end("body")
    )
    const response = await resilientFetch({ streaming: true })(url)
    const partsOf = async (each) => [
      each instanceof Response,
      each.url,
      each.redirected,
      each.type,
      each.statusText,
      each.headers.getSetCookie(),
      await each.text()
    ]
    const [clone, bare] = [response.clone(), await partsOf(await fetch(url))]
    expect(await Promise.all([partsOf(clone), partsOf(response)])).toEqual([bare, bare])
  })

  it.each<any>([
    ["cancelled", (response) => response.body.cancel()],
    ["aborted", (_, controller) => controller.abort()],
    ["dropped", () => {}]
  ])("a body that is %s frees its permit and its connection", async (_, leave) => {
    const [{ seen, url }, controller] = [await heldOpen(), new AbortController()]
    const wrapped = resilientFetch({ ...single, idleTimeout: "1h" })
    await wrapped(url, { signal: controller.signal }).then((response) => leave(response, controller))
    await eventually(async () => {
      globalThis.gc!()
      expect([(await wrapped.bulkhead.state({ key: url })).running, seen[0].closed]).toEqual([0, true])
    })
  })

  it.each([200, 204, 205, 304])("an empty %i has a body only if fetch gives it one", async (status) => {
    const { url } = await serve((response) => response.writeHead(status).end())
    const partsOf = async (each) => [each.status, each.body === null, each.url, await each.text()]
    expect(await partsOf(await resilientFetch(single)(url))).toEqual(await partsOf(await fetch(url)))
  })

  it.each<any>([
    ["has yet to read", async () => {}],
    ["is between reads", (reader) => reader.read()],
    ["waits for a chunk", async (reader) => void (await reader.read(), reader.read().catch(() => {}))]
  ])("an abort reaches a reader that %s", async (_, begin) => {
    const [{ url }, controller] = [await heldOpen(), new AbortController()]
    const reader = (await resilientFetch(single)(url, { signal: controller.signal })).body!.getReader()
    await begin(reader)
    controller.abort("stop")
    expect([await caught(reader.closed), await caught(reader.read())]).toEqual(["stop", "stop"])
  })

  it.each<any>([
    ["the preset's queue", {}, 256],
    ["that of a smaller bulkhead", { bulkhead: { concurrency: 2 } }, 2],
    ["a queue of the user's length", { bulkhead: { concurrency: 2, queue: 10 } }, 2]
  ])("a request waits 30 s at most in %s", async (_, spec, permits) => {
    const time = await virtualTime()
    // This fetch opens no socket.
    const fetch = async () => new Response(new ReadableStream())
    const wrapped = resilientFetch({ streaming: true, idleTimeout: "1h", ...spec }, { fetch, layer: time.layer })
    const held = await Promise.all(Array.from({ length: permits }, () => wrapped("http://localhost/")))
    const waiting = watch(wrapped("http://localhost/"))
    await time.advance(29_999)
    expect(waiting.state).toBe("pending")
    await time.advance(1)
    await eventually(() => expect(waiting.error?._tag).toBe("BulkheadFullError"), 1000)
    await Promise.all(held.map(({ body }) => body!.cancel()))
  })

  it("a body can be read into the reader's own buffer", async () => {
    const response = await resilientFetch({ streaming: true })((await serve(statuses(200))).url)
    const reader = response.body!.getReader({ mode: "byob" })
    expect([
      Buffer.from((await reader.read(new Uint8Array(9))).value!).toString(),
      (await reader.read(new Uint8Array(9))).done
    ]).toEqual(["body 1", true])
  })

  it("idleTimeout needs it", () => expect(() => resilientFetch({ idleTimeout: "1s" })).toThrow("streaming: true"))
})

it("HttpClient with streaming: the response has every cookie, and the final URL", async () => {
  const { url } = await serve((response, n) =>
    response.writeHead(n % 2 ? 302 : 200, { location: "/new", "set-cookie": ["a=1", "b=2"], date: "today" }).end("body")
  )
  const bare = Effect.runSync(Effect.provide(HttpClient.HttpClient, FetchHttpClient.layer))
  const partsOf = async (client) => {
    const response: any = await Effect.runPromise(client.get(url))
    return [
      response.url,
      response.cookies.cookies.map(({ name }) => name),
      response.headers,
      await Effect.runPromise(response.text)
    ]
  }
  expect(await partsOf(resilientClient(single)(bare))).toEqual([
    `${url}/new`,
    ["a", "b"],
    (await partsOf(bare))[2],
    "body"
  ])
})

it("HttpClient with streaming: a read that is interrupted ends the request", async () => {
  const { seen, url } = await heldOpen()
  const client = resilientClient({ ...single, idleTimeout: "1h" })(
    Effect.runSync(Effect.provide(HttpClient.HttpClient, FetchHttpClient.layer))
  )
  const text = Effect.flatMap(client.get(url), (response) =>
    Effect.timeoutOption(response.text, seen.length === 1 ? 50 : 20_000)
  )
  expect([await Effect.runPromise(text), await Effect.runPromise(text)]).toMatchObject([
    { _tag: "None" },
    { value: "next" }
  ])
  await eventually(() => expect(seen[0].closed).toBe(true))
})
