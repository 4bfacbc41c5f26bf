import { describe, expect, it } from "vitest"
import { quotaHeaders, quoted, refusalOf } from "../../../src/Http/server/responses.ts"

describe("quoted", () => {
  it.each([
    ["printable ASCII stays, from space to tilde", "a b~", '"a b~"'],
    ["quotes, backslashes and percent signs are escaped", '"\\%', '"%22%5c%25"'],
    ["control characters are escaped, with two digits", "\n\x1f\x7f", '"%0a%1f%7f"'],
    ["other text is escaped as UTF-8", "é", '"%c3%a9"']
  ])("%s", (_, text, field) => expect(quoted(text)).toBe(field))
})

describe("quotaHeaders", () => {
  const limit = (count, per) => ({ algorithm: "token-bucket", limit: count, per, burst: count }) as const
  const reply = (limits, changes = {}) => ({ now: 0, waitMs: 0, pausedForMs: 0, limits, ...changes })

  it.each([
    ["the window is in seconds", 60_000, '"api";q=100;w=60'],
    ["rounded up", 1500, '"api";q=100;w=2'],
    ["and at least one", 0.0001, '"api";q=100;w=1']
  ])("%s", (_, per, field) =>
    expect(quotaHeaders("api", [limit(100, per)], reply([{ used: 0, resetAfterMs: 0 }]))["RateLimit-Policy"]).toBe(
      field
    )
  )

  it.each([
    ["an unspent quota has nothing to wait for", 0, 0, {}, "r=100;t=0"],
    ["what remains, and the seconds until all is back, rounded up", 2, 1200, {}, "r=98;t=2"],
    ["rounding in the time adds no second", 5, 3000.0000001, {}, "r=95;t=3"],
    ["a spent quota says when the next request fits", 100, 60_000, { waitMs: 600 }, "r=0;t=1"],
    ["the request that spent the last of it is told the reset", 100, 60_000, {}, "r=0;t=60"],
    ["so is one that cost more than remains", 95, 57_000, { waitMs: 3000 }, "r=5;t=57"],
    ["during a pause nothing remains until it ends", 2, 1200, { waitMs: 9000, pausedForMs: 9000 }, "r=0;t=9"]
  ])("%s", (_, used, resetAfterMs, changes, field) =>
    expect(quotaHeaders("api", [limit(100, 60_000)], reply([{ used, resetAfterMs }], changes)).RateLimit).toBe(
      `"api";${field}`
    )
  )

  it("several limits are numbered from 1", () => {
    const usage = [
      { used: 1, resetAfterMs: 100 },
      { used: 5, resetAfterMs: 3000 }
    ]
    expect(quotaHeaders("api", [limit(10, 1000), limit(100, 60_000)], reply(usage))).toEqual({
      "RateLimit-Policy": '"api-1";q=10;w=1, "api-2";q=100;w=60',
      RateLimit: '"api-1";r=9;t=1, "api-2";r=95;t=3'
    })
  })
})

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
    expect(refusalOf({ _tag, reason, retryAfterMs } as any, { RateLimit: "kept" })).toStrictEqual({
      ...answer,
      headers: {
        RateLimit: "kept",
        "Content-Type": "text/plain; charset=utf-8",
        ...(retryAfter !== undefined && { "Retry-After": retryAfter })
      }
    })
  )
})
