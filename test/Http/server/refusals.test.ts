import { describe, expect, it } from "vitest"
import express from "express"
import { limitHandler, limitMiddleware } from "../../../src/Http/server/index.ts"
import { listen } from "../../support/http.ts"
import { eventually } from "../../support/index.ts"
import { hanging, servers } from "./servers.ts"
import { ask, TIME_LEFT } from "./services.ts"

const COOKIES = ["a=1; Path=/", "b=2; Expires=Wed, 01 Jan 2070 00:00:00 GMT"]
const refuse = () => new Response("no", { headers: COOKIES.map((cookie) => ["set-cookie", cookie]) })
const rateLimit = { limit: 1, per: "1h" } as const
const secondCookies = async (url) => (await fetch(url), (await fetch(url)).headers.getSetCookie())

describe.each(Object.entries(servers))("%s", (_, start) => {
  it("gives each client behind NAT64 its own quota", async () => {
    const url = await start({ rateLimit, trustProxy: 1 })
    const seen: Array<unknown> = []
    for (const client of ["64:ff9b::192.0.2.1", "64:ff9b::192.0.2.2", "64:ff9b::c000:201", "192.0.2.2"])
      seen.push((await ask(url, { "x-forwarded-for": client }))[0])
    expect(seen).toEqual([200, 200, 429, 429])
  })

  describe.each([undefined, "fixed-window"])("with the algorithm %s", (algorithm) => {
    const busy = async (queue) => {
      const { handle, hung, letGo } = hanging()
      const spec = { rateLimit: { limit: 2, per: "24h", algorithm }, bulkhead: { concurrency: 1, queue }, trust: true }
      const url = await start(spec, handle)
      const first = ask(`${url}/hang`)
      await eventually(() => expect(hung).toHaveLength(1))
      const afterwards = async () => (letGo(), [(await first)[0], (await ask(url))[0], (await ask(url))[0]])
      return { afterwards, url }
    }

    it("a request that is shed gets its quota back, and is told so", async () => {
      const { afterwards, url } = await busy(0)
      const shed = [await fetch(url), await fetch(url), await fetch(url)]
      expect([shed.map(({ status }) => status), await afterwards()]).toEqual([
        [503, 503, 503],
        [200, 200, 429]
      ])
      expect(shed[2]!.headers.get("ratelimit")).toMatch(/;r=1\b/)
      expect(Number(shed[2]!.headers.get("retry-after"))).toBeLessThan(3600)
    })

    it("one whose caller's time runs out in the queue keeps its cost, as if it had left", async () => {
      const { afterwards, url } = await busy(1)
      expect([await ask(url, { [TIME_LEFT]: "30" }), await afterwards()]).toEqual([
        [504, "false"],
        [200, 429, 429]
      ])
    })
  })
})

describe("a refusal keeps every Set-Cookie", () => {
  it("in limitMiddleware, with those that were set before", async () => {
    const app = express()
      .use((_, response, next) => (response.setHeader("set-cookie", "early=0"), next()))
      .use(limitMiddleware({ rateLimit, refuse }), (_, response) => response.end())
    expect(await secondCookies((await listen(app)).url)).toEqual(["early=0", ...COOKIES])
  })

  it("in admit", async () => {
    const limit = limitMiddleware({ rateLimit, refuse })
    const { url } = await listen(async (request, response) =>
      response.setHeader("set-cookie", (await limit.admit(request, response))?.cookies ?? []).end()
    )
    expect(await secondCookies(url)).toEqual(COOKIES)
  })

  it("in limitHandler", async () => {
    const limited = limitHandler(() => new Response(), { rateLimit, refuse, key: () => "one" })
    await limited(new Request("http://app.test"))
    expect((await limited(new Request("http://app.test"))).headers.getSetCookie()).toEqual(COOKIES)
  })

  it("in limitRequests", async () =>
    expect(await secondCookies(await servers.effect({ rateLimit, refuse }))).toEqual(COOKIES))
})
