import { describe, expect, it } from "vitest"
import { agreed, itemsOf, quotaFields, quoted } from "../../../src/Http/server/quotaFields.ts"

describe("quoted", () => {
  it.each([
    ["printable ASCII stays, from space to tilde", "a b~", '"a b~"'],
    ["quotes, backslashes and percent signs are escaped", '"\\%', '"%22%5c%25"'],
    ["control characters are escaped, with two digits", "\n\x1f\x7f", '"%0a%1f%7f"'],
    ["other text is escaped as UTF-8", "é", '"%c3%a9"']
  ])("%s", (_, text, field) => expect(quoted(text)).toBe(field))
})

describe("the draft's fields", () => {
  const quotaHeaders = (name, limits, state) =>
    quotaFields(itemsOf(name, limits, state), "draft-10", () => undefined, 0)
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
    ["as is the request that spent the last of it", 100, 60_000, {}, "r=0;t=1"],
    ["but no later than its own reset", 100, 60_000, { waitMs: 90_000 }, "r=0;t=60"],
    ["one that cost more than remains is told the reset", 95, 57_000, { waitMs: 3000 }, "r=5;t=57"],
    ["during a pause nothing remains until it ends", 2, 1200, { waitMs: 9000, pausedForMs: 9000 }, "r=0;t=9"]
  ])("%s", (_, used, resetAfterMs, changes, field) =>
    expect(quotaHeaders("api", [limit(100, 60_000)], reply([{ used, resetAfterMs }], changes)).RateLimit).toBe(
      `"api";${field}`
    )
  )

  it("a spent window has nothing until it ends", () =>
    expect(
      quotaHeaders("api", [{ ...limit(2, 9000), algorithm: "fixed-window" }], reply([{ used: 2, resetAfterMs: 8000 }]))
        .RateLimit
    ).toBe('"api";r=0;t=8'))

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

describe("on a response that has fields already", () => {
  const item = (remaining, reset = 5, limit = 9) => ({ name: "api", limit, window: 60, remaining, reset })
  const draft = (policy, state) => ({ "RateLimit-Policy": policy, RateLimit: state })
  const legacy = (limit, remaining, reset) => ({
    "X-RateLimit-Limit": limit,
    "X-RateLimit-Remaining": remaining,
    "X-RateLimit-Reset": reset
  })
  const own = draft('"api";q=9;w=60', '"api";r=3;t=5')
  it.each<any>([
    [
      "items are added",
      [item(3)],
      "draft-10",
      { "ratelimit-policy": '"a";q=1', ratelimit: '"a";r=1' },
      draft('"a";q=1, "api";q=9;w=60', '"a";r=1, "api";r=3;t=5')
    ],
    [
      "a name that is taken gets the next free number",
      [item(3)],
      "draft-10",
      { ratelimit: '"api";r=1, "api-2";r=1' },
      draft('"api-3";q=9;w=60', '"api";r=1, "api-2";r=1, "api-3";r=3;t=5')
    ],
    ["an older draft's field is replaced", [item(3)], "draft-10", { ratelimit: "limit=1, remaining=0" }, own],
    [
      "the legacy fields tell of the limit with the least left",
      [item(4), item(3, 7, 8), item(5)],
      "legacy",
      {},
      legacy("8", "3", "1007")
    ],
    [
      "and of those, the last to return",
      [item(0, 1), item(0, 7, 8), item(0, 2)],
      "legacy",
      {},
      legacy("8", "0", "1007")
    ],
    [
      "they replace a limiter's that has more left",
      [item(3)],
      "legacy",
      { "x-ratelimit-remaining": "4" },
      legacy("9", "3", "1005")
    ],
    ["and no other's", [item(3)], "legacy", { "x-ratelimit-remaining": "3" }, {}],
    ["both", [item(3)], "both", {}, { ...own, ...legacy("9", "3", "1005") }],
    ["none", [item(3)], false, {}, {}],
    ["without a rate limit there are none", [], "both", {}, {}]
  ])("%s", (_, items, style, existing, fields) =>
    expect(quotaFields(items, style, (name) => existing[name], 1e6)).toStrictEqual(fields)
  )
})

it.each([
  ["with no field, the wait stands", undefined, "3", undefined],
  ["a spent quota makes it longer", '"a";r=0;t=20, "b";r=0;t=1', "20", '"a";r=0;t=20, "b";r=0;t=1'],
  [
    "one that is not spent loses a later time",
    '"a";r=5;t=40, "b";r=5; t=4, "c";r=5;t=3',
    "3",
    '"a";r=5, "b";r=5, "c";r=5;t=3'
  ],
  ["a name stays as it is", '"a\\";t=40";r=5;t=1', "3", '"a\\";t=40";r=5;t=1']
])("agreed: %s", (_, field, wait, after) =>
  expect(agreed(3, field)).toStrictEqual({ "Retry-After": wait, ...(after && { RateLimit: after }) })
)
