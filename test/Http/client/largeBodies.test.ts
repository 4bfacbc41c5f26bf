/** A `Request` whose body is too large to be read before it is sent. */
import { randomBytes } from "node:crypto"
import { describe, expect, it } from "vitest"
import { hedgedFetch, resilientFetch } from "../../../src/Http/client/fetch.ts"
import { listen, refusedUrl, serve, statuses } from "../../support/http.ts"
import { caught, tags } from "../../support/index.ts"
import { quick } from "./drivers.ts"

const MB = 2 ** 20
const bytes = randomBytes(3 * MB)

const upload = (url, method, size = bytes.length) =>
  new Request(url, { method, body: new Blob([bytes.subarray(0, size)], { type: "image/png" }) })

/** Each request's method, if it came whole, with its length and type. */
const whole = ({ seen }, size = bytes.length) =>
  seen.map(({ body, headers, method }) =>
    body.equals(bytes.subarray(0, size)) &&
    headers["content-length"] === String(size) &&
    headers["content-type"] === "image/png"
      ? method
      : `${method} ${body.length} ${JSON.stringify(headers)}`
  )

const intercept = (request, { send }) => send(request)

describe.each<any>([
  ["resilientFetch", (spec) => resilientFetch(spec)],
  ["with an intercept", (spec) => resilientFetch({ ...spec, intercept })],
  ["with a custom fetch", (spec) => resilientFetch(spec, { fetch: (input, init) => fetch(input, init) })],
  ["with both", (spec) => resilientFetch({ ...spec, intercept }, { fetch: (input, init) => fetch(input, init) })],
  ["hedgedFetch", (spec, url) => hedgedFetch([url], { ...spec, hedge: false })]
])("%s", (_, make) => {
  it.each<any>([
    ["a PUT", "PUT", {}, 3],
    ["a POST", "POST", {}, 1],
    ["a POST under repeatOn", "POST", { repeatOn: [503] }, 3],
    ["a POST with a key", "POST", { idempotencyKey: true }, 3],
    ["a PUT with no retry", "PUT", { retry: false }, 1]
  ])("%s comes whole on each try", async (_name, method, spec, tries) => {
    const server = await serve(statuses(503, 503, 200))
    await make({ ...quick, ...spec }, server.url)(upload(server.url, method))
    expect(whole(server)).toEqual(Array(tries).fill(method))
  })

  it.each(["PUT", "POST"])("a %s follows a 307", async (method) => {
    const server = await serve((response, n) => response.writeHead(n === 1 ? 307 : 200, { location: "/next" }).end())
    await make(quick, server.url)(upload(server.url, method))
    expect(whole(server)).toEqual([method, method])
  })
})

it("a try that is cut halfway leaves the whole body for the next", async () => {
  const server = await serve(statuses(200))
  server.server.once("request", (request) => request.socket.destroy())
  expect((await resilientFetch(quick)(upload(server.url, "PUT"))).status).toBe(200)
  expect(whole({ seen: server.seen.slice(1) })).toEqual(["PUT"])
})

it("two tries at once each have the whole body", async () => {
  const server = await serve((response, n) => n > 1 && response.end())
  await resilientFetch({ retry: false, hedge: { delay: 1 } })(upload(server.url, "PUT"))
  expect(whole({ seen: server.seen.slice(1) })).toEqual(["PUT"])
})

it.each([
  [MB, 3],
  [MB + 1, 0]
])("a POST of %i bytes that never left is retried %i times", async (size, retries) => {
  const events: Array<any> = []
  await caught(
    resilientFetch(quick, { onEvent: (event) => void events.push(event) })(upload(await refusedUrl(), "POST", size))
  )
  expect(tags(events, /RetryScheduled/)).toHaveLength(retries)
})

it("a Request's own options still hold", async () => {
  const { seen, url } = await serve((response) => response.writeHead(307, { location: "/next" }).end())
  const request = new Request(upload(url, "PUT"), { redirect: "manual", headers: { authorization: "token" } })
  expect((await resilientFetch()(request)).status).toBe(307)
  expect(seen[0].headers).toMatchObject({ authorization: "token", "sec-fetch-mode": "cors" })
})

it.each(["PUT", "POST"])("a %s is sent as it is read", async (method) => {
  const { promise: arrived, resolve } = Promise.withResolvers<void>()
  /** Its last part can be read only once the server has the first. */
  class Slow extends Blob {
    override stream(): any {
      const parts = [0, 1, 2].map((index) => new Uint8Array(bytes.subarray(index * MB, (index + 1) * MB)))
      return new ReadableStream({
        type: "bytes",
        pull: async (controller) => {
          if (parts.length === 1) await arrived
          controller.enqueue(parts.shift()!)
          if (parts.length === 0) controller.close()
        }
      })
    }
  }
  const { url } = await listen((request, response) =>
    request.once("data", () => resolve()).on("end", () => response.end(request.headers["content-length"]))
  )
  const response = await resilientFetch()(new Request(url, { method, body: new Slow([bytes]) }))
  expect(await response.text()).toBe(String(bytes.length))
})
