import { Effect } from "effect"
import { HttpClientRequest } from "effect/http"
import nodeFetch from "node-fetch"
import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { refusedUrl, serve, statuses } from "../../support/http.ts"
import { caught, eventually, never, tags } from "../../support/index.ts"
import { clients, quick, read, viaFetch } from "./drivers.ts"

/** The same steps, with promises and with Effects. */
const steps = {
  fetch: {
    withHeader: (request, name, value) => (request.headers.append(name, value), request),
    withUrl: (request, url) => new Request(url, { method: request.method }),
    after: (response, next) => response.then(next),
    give: (response) => response,
    hang: never
  },
  HttpClient: {
    withHeader: HttpClientRequest.setHeader,
    withUrl: HttpClientRequest.setUrl,
    after: Effect.flatMap,
    give: Effect.succeed,
    hang: () => Effect.never
  }
}

describe.each(clients)("%s with an intercept", (name, make) => {
  const { after, give, hang, withHeader, withUrl }: any = steps[name]

  it.each([{}, { streaming: true }])("and %j, each try is signed afresh, and has the whole body", async (spec) => {
    const { seen, url } = await serve(statuses(503, 503, 200))
    const intercept = (request, { attempt, send }) => send(withHeader(request, "x-signature", `try ${attempt}`))
    expect(await read(make({ ...quick, ...spec, intercept }).send(url, { method: "PUT", body: "order" }))).toBe(
      "200 body 3"
    )
    expect(seen.map(({ body, headers }) => `${headers["x-signature"]} ${body} ${headers["content-length"]}`)).toEqual([
      "try 1 order 5",
      "try 2 order 5",
      "try 3 order 5"
    ])
  })

  it("it sees each endpoint's URL and headers, and the time left", async () => {
    const [down, up] = [await serve(statuses(503)), await serve(statuses(200))]
    const told: Array<any> = []
    const intercept = (request, { send, timeLeftMs }) => {
      told.push([request.url, new Headers(request.headers).get("x-api-key"), timeLeftMs > 0 && timeLeftMs <= 10_000])
      return send(request)
    }
    await make({ intercept }, { endpoints: [{ url: down.url, headers: { "x-api-key": "a" } }, up.url] }).send("/path")
    expect(told).toEqual([
      [`${down.url}/path`, "a", true],
      [`${up.url}/path`, null, true]
    ])
  })

  it("it can send again with a refreshed token", async () => {
    const { url } = await serve((response, _, { headers }) =>
      response.writeHead(headers.authorization ? 200 : 401).end("text")
    )
    const intercept = (request, { send }) =>
      after(send(request), () => send(withHeader(request, "authorization", "fresh")))
    expect(await read(make({ intercept, retry: false }).send(url))).toBe("200 text")
  })

  it("the cost that it reports is taken from the quota", async () => {
    const { url } = await serve(statuses(200))
    const intercept = (request, { reportCost, send }) =>
      after(send(request), (response) => (reportCost(5), give(response)))
    const { send } = make({ intercept, retry: false, rateLimit: { limit: 10, per: "1h" } })
    expect([(await send(url)).status, (await send(url)).status, (await caught(send(url)))._tag]).toEqual([
      200,
      200,
      "RateLimitError"
    ])
  })

  it("the try's timeout covers it, and ends what it has sent", async () => {
    const { seen, url } = await serve((response) => response.write("head"))
    const intercept = (request, { send }) => after(send(request), hang)
    expect((await caught(make({ intercept, retry: false, timeout: 300 }).send(url)))._tag).toBe("TimeoutError")
    await eventually(() => expect(seen[0].closed).toBe(true), 3000)
  })

  it("a POST that never left is repeated, but not one that it has had an answer to", async () => {
    const [{ seen, url }, down] = [await serve(statuses(200)), await refusedUrl()]
    const retriesOf = async (intercept, target) => {
      const { events, send } = make({ ...quick, intercept })
      await caught(send(target, { method: "POST", body: "order" }))
      return tags(events, /RetryScheduled/).length
    }
    expect(await retriesOf((request, { send }) => send(request), down)).toBe(3)
    expect(await retriesOf((request, { send }) => after(send(request), () => send(withUrl(request, down))), url)).toBe(
      0
    )
    expect(seen).toHaveLength(1)
  })

  it("one that gives no response is an error that names it", async () => {
    const { url } = await serve(statuses(200))
    expect((await caught(make({ intercept: () => undefined }).send(url))).message).toContain("intercept")
  })
})

describe("fetch with an intercept", () => {
  it("it may answer by itself, and what it throws reaches the caller once", async () => {
    const [{ seen, url }, error] = [await serve(statuses(200)), new Error("no token")]
    let calls = 0
    expect(await read(resilientFetch({ intercept: () => new Response("mine") })(url))).toBe("200 mine")
    expect(await caught(resilientFetch({ intercept: () => (calls++, Promise.reject(error)) })(url))).toBe(error)
    expect([calls, seen.length]).toEqual([1, 0])
  })

  it.each<any>([
    ["the runtime's", undefined],
    ["node-fetch", nodeFetch]
  ])("it can read a copy of the body, around %s", async (_, fetch) => {
    const { seen, url } = await serve(statuses(503, 200))
    const intercept = async (request, { send }) => (
      request.headers.set("x-signature", await request.clone().text()),
      send(request)
    )
    await viaFetch({ ...quick, intercept }, { fetch }).send(url, { method: "PUT", body: "order" })
    expect(seen.map(({ body, headers }) => `${headers["x-signature"]} ${body} ${headers["content-length"]}`)).toEqual(
      Array(2).fill("order order 5")
    )
  })

  it("a form's boundary is the one in its header", async () => {
    const [{ seen, url }, body] = [await serve(statuses(503, 200)), new FormData()]
    body.append("name", "value")
    await resilientFetch({ ...quick, intercept: (request, { send }) => send(request) })(url, { method: "PUT", body })
    expect(seen.map((each) => each.body.includes(each.headers["content-type"].split("=")[1]))).toEqual([true, true])
  })
})

describe("an intercept of fetch", () => {
  it("that rebuilds the response does not get a redirected POST repeated", async () => {
    const { seen, url } = await serve((response) =>
      (seen.length === 1 ? response.writeHead(303, { location: "/done" }) : response.writeHead(503)).end()
    )
    const intercept = (request, { send }) => send(request).then((response) => new Response(response.body, response))
    await resilientFetch({ intercept, repeatOn: [503] })(url, { method: "POST", body: "order" })
    expect(seen.map(({ method }) => method)).toEqual(["POST", "GET"])
  })

  it("that changes the origin takes no deadline there", async () => {
    const [listed, other] = [await serve(statuses(200)), await serve(statuses(200))]
    const intercept = (request, { send }) => send(new Request(other.url, request))
    await resilientFetch({ intercept, propagate: [new URL(listed.url).origin] })(listed.url)
    expect(Object.keys(other.seen[0].headers).filter((name) => name.startsWith("x-"))).toEqual([])
  })

  it("that gives the request back is an error", async () => {
    const { url } = await serve(statuses(200))
    expect((await caught(resilientFetch({ intercept: (request): any => request })(url))).message).toContain("intercept")
  })
})
