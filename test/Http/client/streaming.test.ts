import { inspect } from "node:util"
import { Effect } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { resilientClient } from "../../../src/Http/effect.ts"
import { serve, statuses } from "../../support/http.ts"
import { caught, eventually, tags } from "../../support/index.ts"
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
