/** What a redirect does to a repeat, and to an endpoint's own headers. */
import { Effect, Layer } from "effect"
import { FetchHttpClient, HttpClient } from "effect/http"
import { describe, expect, it } from "vitest"
import { hedgedFetch, resilientFetch } from "../../../src/Http/client/fetch.ts"
import { hedgedClient } from "../../../src/Http/effect.ts"
import { serve, statuses } from "../../support/http.ts"
import { caught } from "../../support/index.ts"
import { clients, quick, read } from "./drivers.ts"

// Node 20 cannot send a buffer again after a redirect.
const post = { method: "POST", body: new Blob(["order"], { type: "text/plain" }) }

/** Redirects `/`, and answers any other path with `last`. */
const redirecting = (status, location, last = 200) =>
  serve((response, _, { url }) =>
    (url === "/" ? response.writeHead(status, { location }) : response.writeHead(last)).end("page")
  )

const sent = ({ seen }) => seen.map(({ body, method, url }) => `${method} ${url} ${body}`.trim())
const keysAt = ({ seen }) => seen.map(({ headers }) => headers["x-api-key"])
const keyed = ({ url }) => [{ url, headers: { "X-Api-Key": "secret" } }]

describe.each(clients)("%s", (_, make) => {
  describe.each<any>([
    ["alone", () => ({}), {}],
    ["with an endpoint's header", (server) => ({ endpoints: keyed(server) }), { hedge: false }],
    ["with an intercept", () => ({}), { intercept: (request, { send }) => send(request) }]
  ])("repeatOn, %s", (_name, optionsFor, spec) => {
    it.each([301, 302, 303, 307, 308])("a POST that gets %i and then 503", async (status) => {
      const server = await redirecting(status, "/next", 503)
      const { send } = make({ ...quick, ...spec, repeatOn: [503] }, optionsFor(server))
      expect(await read(send(`${server.url}/`, post))).toBe("503 page")
      expect(sent(server)).toEqual(
        status < 307 ? ["POST / order", "GET /next"] : Array(4).fill(["POST / order", "POST /next order"]).flat()
      )
    })

    it("a POST that is sent back to its own URL with 303 is carried out once", async () => {
      const server = await serve((response, _n, { method }) =>
        response.writeHead(method === "POST" ? 303 : 503, { location: "/" }).end()
      )
      await make({ ...quick, ...spec, repeatOn: [503] }, optionsFor(server)).send(`${server.url}/`, post)
      expect(sent(server)).toEqual(["POST / order", "GET /"])
    })

    it("so is one that gets 307 to another origin, and 303 there", async () => {
      const other = await redirecting(303, "/next", 503)
      const server = await redirecting(307, other.url)
      await make({ ...quick, ...spec, repeatOn: [503] }, optionsFor(server)).send(`${server.url}/`, post)
      expect(sent(other)).toEqual(["POST / order", "GET /next"])
    })
  })

  it("a POST that was carried out does not go to the next endpoint", async () => {
    const [first, second] = [await redirecting(303, "/next", 503), await serve(statuses(200))]
    const { status } = await make({ repeatOn: [503] }, { endpoints: [first.url, second.url] }).send("/", post)
    expect([status, sent(second)]).toEqual([503, []])
  })

  describe("an endpoint's own header", () => {
    it.each([301, 302, 303, 307, 308])("follows a %i within its origin, and not to another", async (status) => {
      const other = await serve(statuses(200))
      const own = await serve((response, n) =>
        response.writeHead(status, { location: n === 1 ? "/next" : other.url }).end()
      )
      const headers = { authorization: "token", cookie: "a=1", "x-trace": "7" }
      expect(await read(make({}, { endpoints: keyed(own) }).send("/", { ...post, headers }))).toBe("200 body 1")
      expect([keysAt(own), keysAt(other), sent(other)]).toEqual([
        ["secret", "secret"],
        [undefined],
        [status < 307 ? "GET /" : "POST / order"]
      ])
      const last = other.seen[0].headers
      expect([last.authorization, last.cookie, last["x-trace"], "content-type" in last]).toEqual([
        undefined,
        undefined,
        "7",
        status >= 307
      ])
    })

    it("is kept from another origin under an intercept too", async () => {
      const other = await serve(statuses(200))
      const own = await redirecting(307, other.url)
      await make({ intercept: (request, { send }) => send(request) }, { endpoints: keyed(own) }).send("/", post)
      expect([keysAt(own), keysAt(other), sent(other)]).toEqual([["secret"], [undefined], ["POST / order"]])
    })

    it("as is its authorization", async () => {
      const other = await serve(statuses(200))
      const own = await redirecting(302, other.url)
      await make({}, { endpoints: [{ url: own.url, headers: { authorization: "secret" } }] }).send("/")
      expect([own, other].map(({ seen }) => seen[0].headers.authorization)).toEqual(["secret", undefined])
    })

    it.each([
      ["a loop", "/", 21],
      ["a URL that is not HTTP", "data:,text", 1]
    ])("a redirect to %s fails, and is not retried", async (_name, location, requests) => {
      const own = await redirecting(302, location)
      await caught(make(quick, { endpoints: keyed(own) }).send("/"))
      expect(own.seen).toHaveLength(requests)
    })

    it("a stream is not sent again after a 307", async () => {
      const own = await redirecting(307, "/next")
      await caught(make({}, { endpoints: keyed(own) }).send("/", { method: "PUT", body: new Blob(["order"]).stream() }))
      expect(sent(own)).toEqual(["PUT / order"])
    })
  })
})

it.each([{}, { streaming: true }])("with %j, a redirect that we follow gives what fetch gives", async (spec) => {
  const own = await redirecting(302, `/caf${Buffer.from("é").toString("latin1")}?q=1#part`)
  const partsOf = async (each) => [each.url, each.redirected, each.clone().redirected, each.status, await each.text()]
  const api = hedgedFetch(keyed(own), spec)
  expect(await partsOf(await api("/"))).toEqual(await partsOf(await fetch(own.url)))
  expect((await api("/", { redirect: "manual" })).status).toBe(302)
  expect(await caught(api("/", { redirect: "error" }))).toBeInstanceOf(TypeError)
})

it("a Request's body and options last through a redirect that we follow", async () => {
  const own = await redirecting(307, "/next")
  const api = hedgedFetch(keyed(own))
  await api(new Request(own.url, post))
  expect((await api(new Request(own.url, { redirect: "manual" }))).status).toBe(307)
  expect(sent(own)).toEqual(["POST / order", "POST /next order", "GET /"])
})

it("another POST's 303 does not stop repeatOn for one that was not redirected", async () => {
  let held
  const server = await serve((response, n, { url }) => {
    if (n === 1) held = response
    else response.writeHead(url === "/moved" ? 303 : 200, { location: "/next" }).end()
  })
  const wrapped = resilientFetch({ ...quick, repeatOn: [503] })
  const pending = wrapped(server.url, post)
  await expect.poll(() => held).toBeDefined()
  await wrapped(`${server.url}/moved`, post)
  held.writeHead(503).end()
  expect((await pending).status).toBe(200)
})

describe("HttpClient keeps an endpoint's header from another origin", () => {
  it.each<any>([
    [
      "a Fetch that is provided to the layer",
      (send) => Layer.provide(FetchHttpClient.layer, Layer.succeed(FetchHttpClient.Fetch, send))
    ],
    [
      "a Fetch that is merged with it",
      (send) => Layer.merge(FetchHttpClient.layer, Layer.succeed(FetchHttpClient.Fetch, send))
    ],
    [
      "followRedirects after ours",
      (send) =>
        Layer.provide(FetchHttpClient.layer, [
          Layer.succeed(FetchHttpClient.Fetch, send),
          Layer.succeed(FetchHttpClient.RequestInit, { redirect: "manual" })
        ]),
      HttpClient.followRedirects(5)
    ]
  ])("with %s", async (_, layerWith, outer = (client) => client) => {
    const other = await serve(statuses(200))
    const own = await redirecting(302, other.url)
    let calls = 0
    const layer = layerWith((input, init) => (calls++, fetch(input, init)))
    const text = Effect.flatMap(HttpClient.HttpClient, (client) =>
      outer(hedgedClient(keyed(own))(client)).get(`${own.url}/`)
    ).pipe(
      Effect.flatMap((response: any) => response.text),
      Effect.provide(layer)
    )
    expect([await Effect.runPromise(text as any), keysAt(own), keysAt(other), calls]).toEqual([
      "body 1",
      ["secret"],
      [undefined],
      2
    ])
  })
})
