import { describe, expect, it } from "vitest"
import express from "express"
import { limitHandler, limitMiddleware } from "../../../src/Http/server/index.ts"
import { hanging, servers } from "./servers.ts"
import { listen } from "../../support/http.ts"
import { caught, eventually } from "../../support/index.ts"

describe.each(Object.entries(servers))("%s", (_, start) => {
  const rateLimit = { limit: 2, per: "1h", algorithm: "fixed-window" }
  const statusesOf = async (url, forwarded) => {
    const seen: Array<number> = []
    for (const value of forwarded) seen.push((await fetch(url, { headers: { "x-forwarded-for": value } })).status)
    return seen
  }

  it("answers 429 with Retry-After and the RateLimit headers; a name stays text", async () => {
    const url = await start({ name: 'a"b\r\né', rateLimit })
    const [first, , third] = [await fetch(url), await fetch(url), await fetch(url)]
    expect([
      first.status,
      await first.text(),
      first.headers.get("ratelimit-policy"),
      first.headers.get("ratelimit")
    ]).toEqual([200, "ok", '"a%22b%0d%0a%c3%a9";q=2;w=3600', '"a%22b%0d%0a%c3%a9";r=1;t=3600'])
    expect([third.status, third.headers.get("retry-after"), third.headers.get("ratelimit")]).toEqual([
      429,
      expect.stringMatching(/^3[56]\d\d$/),
      expect.stringMatching(/;r=0;t=3[56]\d\d$/)
    ])
  })

  it("trusts X-Forwarded-For only when told to, and only as far as told", async () => {
    expect(await statusesOf(await start({ rateLimit }), ["192.0.2.1", "192.0.2.2", "192.0.2.3"])).toEqual([
      200, 200, 429
    ])
    expect(
      await statusesOf(await start({ rateLimit, trustProxy: 1 }), [
        "a, 192.0.2.1",
        "b, 192.0.2.1",
        "c, 192.0.2.1",
        "192.0.2.2"
      ])
    ).toEqual([200, 200, 429, 200])
  })

  it("limits by the user's key and cost", async () => {
    const keys = ["a", "b", "a"]
    expect(await statusesOf(await start({ rateLimit, key: () => keys.shift(), cost: () => 2 }), ["", "", ""])).toEqual([
      200, 200, 429
    ])
  })

  it("takes async and numeric keys, and refuses other kinds", async () => {
    const keys = [7, "7", 7n, 0, null, {}]
    const url = await start({ rateLimit, key: async () => keys.shift(), cost: async () => 1 })
    expect(await statusesOf(url, Array(6).fill(""))).toEqual([200, 200, 429, 200, 200, 500])
  })

  it("leaves alone what skip chooses", async () => {
    const url = await start({ rateLimit, cost: () => 2, skip: async ({ url }) => url.endsWith("/health") })
    const answers = [await fetch(url), await fetch(`${url}/health`), await fetch(url)]
    expect(answers.map(({ headers, status }) => [status, headers.has("ratelimit")])).toEqual([
      [200, true],
      [200, false],
      [429, true]
    ])
  })

  it("by default, failures are the statuses from 400 on", async () => {
    const url = await start({ rateLimit: { ...rateLimit, count: "failures" } })
    const seen: Array<number> = []
    for (const status of [200, 201, 200, 400, 500, 200]) seen.push((await fetch(`${url}/${status}`)).status)
    expect(seen).toEqual([200, 201, 200, 400, 500, 429])
  })

  it.each([
    [undefined, 200],
    ["reject", 503]
  ])("with overflow %s, a newcomer after a flood of keys gets %i", async (overflow, status) => {
    let count = 0
    const url = await start({ rateLimit: { ...rateLimit, maxKeys: 3, overflow }, key: () => count++ })
    expect((await statusesOf(url, Array(5).fill(""))).at(-1)).toBe(status)
  })

  it("stacked limiters each have an item, and Retry-After agrees with them all", async () => {
    const window = (limit, per) => ({ rateLimit: { limit, per, algorithm: "fixed-window" } })
    const url = await start([window(100, "1 day"), window(2, "1h"), window(1, "1 min")])
    const [first, second] = [await fetch(url), await fetch(url)]
    const itemsOf = ({ headers }) => headers.get("ratelimit").split(", ")
    expect(new Set(itemsOf(first).map((item) => item.split(";")[0]))).toEqual(
      new Set(['"server"', '"server-2"', '"server-3"'])
    )
    expect([second.status, second.headers.get("retry-after")]).toEqual([429, expect.stringMatching(/^3[56]\d\d$/)])
    expect(
      itemsOf(second)
        .map((item) => item.split(";").slice(1).join().replace(/t=\d+/, "t"))
        .sort()
    ).toEqual(["r=0,t", "r=0,t", "r=98"])
  })

  it("so it does without the draft's fields", async () => {
    const url = await start([
      { rateLimit, headers: false },
      { rateLimit: { limit: 1, per: "1 min" }, headers: false }
    ])
    await fetch(url)
    expect((await fetch(url)).headers.get("retry-after")).toMatch(/^3[56]\d\d$/)
  })

  it.each<any>([
    [false, []],
    [true, ["ratelimit", "ratelimit-policy"]],
    ["legacy", ["x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"]]
  ])("headers: %s sends %j, and Retry-After all the same", async (headers, names) => {
    const url = await start({ rateLimit, cost: () => 2, headers })
    const [first, second] = [await fetch(url), await fetch(url)]
    const namesOf = (answer) => [...answer.headers.keys()].filter((name) => /ratelimit|retry/.test(name))
    expect([namesOf(first), namesOf(second)]).toEqual([
      names,
      [...names, "retry-after"].sort((a, b) => a.localeCompare(b))
    ])
  })

  const html = new Response("<p>", { status: 403, headers: { "content-type": "text/html" } })
  it.each<any>([
    ["text", "Slow down", 429, "text/plain", "Slow down"],
    ["an object", { code: 1 }, 429, "application/json", '{"code":1}'],
    [
      "a function",
      async ({ error, status }) => [error._tag, status],
      429,
      "application/json",
      '["RateLimitError",429]'
    ],
    ["a Response", () => html, 403, "text/html", "<p>"],
    ["a Response with no status of its own", () => new Response("No"), 429, "text/plain", "No"],
    ["a function that throws", () => Promise.reject(new Error("own")), 429, "text/plain", "Too Many Requests"]
  ])("refuse takes %s", async (_name, refuse, status, type, body) => {
    const url = await start({ rateLimit, cost: () => 2, refuse })
    await fetch(url)
    const answer = await fetch(url)
    expect([answer.status, answer.headers.get("content-type")!.split(";")[0], await answer.text()]).toEqual([
      status,
      type,
      body
    ])
    expect([answer.headers.has("retry-after"), answer.headers.has("ratelimit")]).toEqual([true, true])
  })

  describe("when a client leaves", () => {
    const left = async (spec) => {
      const { handle, hung, letGo } = hanging()
      const [url, leaving] = [await start(spec, handle), new AbortController()]
      const pending = caught(fetch(`${url}/hang`, { signal: leaving.signal }))
      await eventually(() => expect(hung).toHaveLength(1))
      leaving.abort()
      await pending
      // For the server to hear of it.
      await new Promise((resolve) => setTimeout(resolve, 100))
      return { letGo, status: async () => (await fetch(url)).status }
    }

    it("its handler keeps the permit until it ends", async () => {
      const { letGo, status } = await left({ bulkhead: { concurrency: 1 }, abandonAfter: "1h" })
      expect(await status()).toBe(503)
      letGo()
      await eventually(async () => expect(await status()).toBe(200))
    })

    it("or until abandonAfter, if it never does", async () => {
      const { status } = await left({ bulkhead: { concurrency: 1 }, abandonAfter: 200 })
      await eventually(async () => expect(await status()).toBe(200))
    })

    it("it gets no quota back", async () => {
      const { letGo, status } = await left({ rateLimit: { limit: 1, per: "1h", count: "failures" } })
      letGo()
      expect([await status(), await status()]).toEqual([429, 429])
    })
  })
})

it("express: it can count only failed logins, and a key that throws goes to the error handler", async () => {
  const limit = limitMiddleware({
    rateLimit: { limit: 1, per: "1h", count: "failures", whenResult: (response) => response.statusCode === 401 },
    key: (request: any) => request.query.user.trim()
  })
  const { url } = await listen(
    express().use(
      limit,
      (request, response) => response.sendStatus(Number(request.query.status)),
      (_error, _request, response, _next) => response.sendStatus(400)
    )
  )
  const seen: Array<number> = []
  for (const query of ["user=a&status=200", "user=a&status=200", "user=a&status=401", "user=a&status=200", ""])
    seen.push((await fetch(`${url}/?${query}`)).status)
  expect(seen).toEqual([200, 200, 401, 429, 400])
})

it("a handler's own error passes through, an immutable response gets its headers, and clients must be told apart", async () => {
  const spec = { rateLimit: { limit: 9, per: "1s" }, key: () => "all" }
  const request = new Request("http://localhost/")
  expect(await caught(limitHandler(() => Promise.reject("own"), spec)(request))).toBe("own")
  expect(
    (await limitHandler(() => Response.redirect("http://localhost/a"), spec)(request)).headers.get("ratelimit")
  ).toContain("r=8")
  expect(() => limitHandler(() => new Response(), { rateLimit: spec.rateLimit })).toThrow("key, address or trustProxy")
})

it("a Response that is used for every request gathers no items", async () => {
  const same = new Response(null, { status: 204 })
  const handler = limitHandler(() => same, { rateLimit: { limit: 9, per: "1h" }, key: () => "all" })
  await handler(new Request("http://localhost/"))
  expect((await handler(new Request("http://localhost/"))).headers.get("ratelimit")).toMatch(/^"server";r=7;t=\d+$/)
})

it("the caller of a handler hears of its abort at once, and dispose does not wait for the handler", async () => {
  const leaving = new AbortController()
  const handler = limitHandler(() => new Promise<Response>(() => {}), {
    bulkhead: { concurrency: 1 },
    abandonAfter: "1h"
  })
  const pending = caught(handler(new Request("http://localhost/", { signal: leaving.signal })))
  leaving.abort("left")
  expect([await pending, (await handler.bulkhead.state()).running]).toEqual(["left", 1])
  await handler.dispose()
})

it.each<any>([
  [{ bulkhead: { concurrency: 1 }, headers: "legacy" }, "expected a rateLimit to tell of"],
  [{ bulkhead: { concurrency: 1 }, refuse: new Response() }, "expected text, a plain object or a function"],
  [{ maxEventLoopDelay: true }, "expected a duration above zero, or false"],
  [{ maxEventLoopDelay: false }, "expected a rateLimit, a bulkhead or both"]
])("%j is refused", (spec, message) => expect(() => limitMiddleware(spec)).toThrow(message))
