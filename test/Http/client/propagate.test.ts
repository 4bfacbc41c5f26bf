import { describe, expect, it } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { serve, statuses } from "../../support/http.ts"
import { clients, quick, read } from "./drivers.ts"

const [TIME_LEFT, PRIORITY] = ["x-envoy-expected-rq-timeout-ms", "x-failsafe-priority"]
const carried = ({ seen }) => seen.map(({ headers }) => [TIME_LEFT in headers, headers[PRIORITY]])
const timesOf = ({ seen }) => seen.map(({ headers }) => Number(headers[TIME_LEFT]))
const [BOTH, NEITHER] = [
  [true, "2"],
  [false, undefined]
]

describe.each(clients)("%s", (_, via) => {
  it("works the time left out for each try", async () => {
    const server = await serve((response, number) => setTimeout(statuses(502, 502, 200), 20, response, number))
    const { send } = via({ ...quick, propagate: [server.url], timeout: false, totalTimeout: "1 min" })
    expect(await read(send(server.url))).toBe("200 body 3")
    const [first, second, third] = timesOf(server)
    expect([first <= 60_000, second < first, third < second, third > 0]).toEqual([true, true, true, true])
  })

  it("sends the try's own timeout if that is less, and no time if there is no limit", async () => {
    const server = await serve(statuses(200))
    await read(via({ propagate: [server.url], timeout: "20s", totalTimeout: "1h" }).send(server.url))
    await read(via({ propagate: [server.url], timeout: false, totalTimeout: false }).send(server.url))
    expect(timesOf(server)[0]).toBeLessThanOrEqual(20_000)
    expect(carried(server)).toEqual([BOTH, [false, "2"]])
  })

  it("sends the call's priority, in place of a header that was copied in", async () => {
    const server = await serve(statuses(200))
    const { send } = via({ propagate: [`${server.url}/`] })
    for (const priority of ["low", "high", "critical"])
      await read(send(server.url, { resilience: { priority }, headers: { [PRIORITY]: "0", [TIME_LEFT]: "99999" } }))
    expect(carried(server)).toEqual(["1", "3", "4"].map((priority) => [true, priority]))
    expect(Math.max(...timesOf(server))).toBeLessThanOrEqual(10_000)
  })

  it("sends nothing by default, or to an origin that is not listed", async () => {
    const [listed, other] = [await serve(statuses(200)), await serve(statuses(200))]
    for (const spec of [{}, { propagate: [] }, { propagate: [listed.url] }]) await read(via(spec).send(other.url))
    expect(carried(other)).toEqual([NEITHER, NEITHER, NEITHER])
  })

  it("lets a function choose URLs", async () => {
    const server = await serve(statuses(200))
    const { send } = via({ propagate: (url) => url.pathname === "/yes" })
    for (const path of ["/yes", "/no"]) await read(send(server.url + path))
    expect(carried(server)).toEqual([BOTH, NEITHER])
  })

  it.each([
    [302, "GET", "GET", ""],
    [303, "POST", "GET", ""],
    [307, "POST", "POST", "data"]
  ])("a %d of a %s takes them only to origins that are listed", async (status, method, lastMethod, lastBody) => {
    const to = (location) => serve((response) => response.writeHead(status, { location }).end())
    const other = await serve(statuses(200))
    const second = await to(other.url)
    const first = await to(second.url)
    const { send } = via({ propagate: [first.url, second.url] })
    expect(await read(send(first.url, { method, body: method === "POST" ? "data" : undefined }))).toBe("200 body 1")
    expect([first, second, other].flatMap(carried)).toEqual([BOTH, BOTH, NEITHER])
    expect([other.seen[0].method, String(other.seen[0].body)]).toEqual([lastMethod, lastBody])
  })

  it("tells each endpoint by its own origin", async () => {
    const [listed, other] = [await serve(statuses(502)), await serve(statuses(200))]
    const { send } = via({ propagate: [listed.url], hedge: { delay: "1h" } }, { endpoints: [listed.url, other.url] })
    expect(await read(send("/"))).toBe("200 body 1")
    expect([listed, other].flatMap(carried)).toEqual([BOTH, NEITHER])
  })

  it.each([
    ["false", 1],
    ["true", 4]
  ])("with no option, a 503 with x-should-retry: %s gets %d tries", async (mark, tries) => {
    const server = await serve((response) => response.writeHead(503, { "x-should-retry": mark }).end("down"))
    expect([await read(via(quick).send(server.url)), server.seen.length]).toEqual(["503 down", tries])
  })

  it.each([
    [{ "x-should-retry": "false" }, false],
    [{}, true]
  ])("whether 5xx with %j open the circuit of a service that serves others is %s", async (headers, opens) => {
    const server = await serve((response, number) => response.writeHead(number % 5 === 1 ? 200 : 500, headers).end())
    const { send } = via({ retry: false })
    for (let count = 0; count < 40; count++) await read(send(server.url)).catch(() => {})
    expect(server.seen.length < 40).toBe(opens)
  })
})

it.each<any>(
  [true, "http://a.test", ["a.test"], ["http://a.test/path"], ["http://*.a.test"], ["ftp://a.test"]].map((each) => [
    each
  ])
)("propagate: %j is refused", (propagate) => expect(() => resilientFetch({ propagate })).toThrow(/propagate/))

it.each([
  [1000, "200 body 1"],
  [2 ** 21, "TypeError"]
])("a 307 for a Request with a body of %d bytes gives %s", async (size, outcome) => {
  const other = await serve(statuses(200))
  const first = await serve((response) => response.writeHead(307, { location: other.url }).end())
  const sent = resilientFetch({ propagate: [first.url] })(
    new Request(first.url, { method: "POST", body: "a".repeat(size) })
  )
  expect(await read(sent).catch((error) => error.name)).toBe(outcome)
  expect(other.seen.map(({ body, headers }) => [body.length, PRIORITY in headers])).toEqual(
    size === 1000 ? [[size, false]] : []
  )
})
