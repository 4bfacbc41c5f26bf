import { describe, expect, it } from "vitest"
import { refusalOf, withContent } from "../../../src/Http/server/responses.ts"

describe("refusalOf", () => {
  const tooMany = { status: 429, body: "Too Many Requests" }
  const unavailable = { status: 503, body: "Service Unavailable" }
  it.each([
    ["a spent quota is 429, with its wait rounded up", "RateLimitError", "limit", 2100, tooMany, "3"],
    ["the wait is at least a second", "RateLimitError", "limit", 0, tooMany, "1"],
    ["a cost that can never fit has no Retry-After", "RateLimitError", "cost-too-high", undefined, tooMany, undefined],
    ["too many keys is not the client's fault", "RateLimitError", "too-many-keys", undefined, unavailable, "1"],
    ["a full bulkhead is 503", "BulkheadFullError", "full", undefined, unavailable, "1"],
    ["a failed store is 503", "StoreError", "timeout", undefined, unavailable, "1"]
  ])("%s", (_, _tag, reason, retryAfterMs, answer, retryAfter) =>
    expect(refusalOf({ _tag, reason, retryAfterMs } as any, { RateLimit: "kept" }, undefined)).toStrictEqual({
      error: { _tag, reason, retryAfterMs },
      ...answer,
      headers: {
        RateLimit: "kept",
        "Content-Type": "text/plain; charset=utf-8",
        ...(retryAfter !== undefined && { "Retry-After": retryAfter })
      }
    })
  )
})

describe("withContent", () => {
  const plain = refusalOf(undefined, {}, undefined)
  const typed = (type, more = {}) => ({ "Retry-After": "1", "Content-Type": type, ...more })
  it.each<any>([
    ["undefined changes nothing", undefined, {}],
    ["text is the body", "", { body: "" }],
    ["an object is JSON", { a: 1 }, { body: '{"a":1}', headers: typed("application/json") }],
    ["so is a list", [1], { body: "[1]", headers: typed("application/json") }],
    [
      "a Response brings its status and headers",
      new Response("x", { status: 300, headers: { "content-type": "a/b", own: "1" } }),
      { status: 300, body: "x", headers: typed("a/b", { own: "1" }) }
    ],
    ["but no success", new Response(null, { status: 299 }), { body: "" }]
  ])("%s", async (_, content, changes) => expect(await withContent(plain, content)).toEqual({ ...plain, ...changes }))

  it.each([5, null, new Map()])("refuses %s", (content) =>
    expect(() => withContent(plain, content)).toThrow(/refuse.*text, a plain object or a web Response/)
  )
})
