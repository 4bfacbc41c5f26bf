import { describe, expect, it } from "vitest"
import { quotaWait, retryAfterMillis, waitAskedBy } from "../../../src/Http/client/waits.ts"

describe("retryAfterMillis, at noon by our clock", () => {
  const at = (time) => `Mon, 01 Jan 2024 ${time} GMT`
  it.each([
    ["no header asks for nothing", undefined, undefined, undefined],
    ["a number is seconds", "120", undefined, 120_000],
    ["zero is a wait of nothing", "0", undefined, 0],
    ["a negative number is ignored", "-1", undefined, undefined],
    ["other text is ignored", "soon", undefined, undefined],
    ["100 characters are read", "2".padStart(100, "0"), undefined, 2000],
    ["more are not", "2".padStart(101, "0"), undefined, undefined],
    ["a date is measured from our clock", at("12:00:30"), undefined, 30_000],
    ["or from the response's Date", at("11:00:30"), at("11:00:20"), 10_000],
    ["unless that cannot be read", at("12:00:30"), "today", 30_000],
    ["a date in the past is no wait", at("11:59:00"), undefined, 0]
  ])("%s", (_, retryAfter, date, millis) =>
    expect(retryAfterMillis(retryAfter, date, Date.UTC(2024, 0, 1, 12))).toBe(millis)
  )
})

describe("waitAskedBy, at noon by our clock", () => {
  const noon = Date.UTC(2024, 0, 1, 12)
  const reset = (value, more = {}) => ({ "x-ratelimit-reset": String(value), ...more })
  it.each<any>([
    ["no header asks for nothing", 429, {}, undefined],
    ["Retry-After", 503, { "retry-after": "2" }, 2000],
    ["also with a fraction", 503, { "retry-after": "2.5" }, 2500],
    ["retry-after-ms is more exact", 429, { "retry-after": "2", "retry-after-ms": " 1250.5 " }, 1250.5],
    ["unless it is no number", 429, { "retry-after": "2", "retry-after-ms": "-5" }, 2000],
    ["or only starts as one", 429, { "retry-after-ms": "5 ms" }, undefined],
    ["Retry-After comes before any reset", 429, reset(9, { "retry-after": "2", ratelimit: '"a";r=0;t=9' }), 2000],
    ["a small reset is seconds to wait", 429, reset(7), 7000],
    ["with a fraction", 429, reset(0.25), 250],
    ["a large one is a time in seconds", 429, reset(noon / 1000 + 7), 7000],
    ["from a thousand million on", 429, reset(1e9), 0],
    ["a larger one is a time in milliseconds", 429, reset(noon + 700), 700],
    ["from a million million on", 429, reset(1e12), 0],
    ["a time is measured from Date", 429, reset(noon / 1000 + 7, { date: "Mon, 01 Jan 2024 11:59:50 GMT" }), 17_000],
    ["an ISO date", 429, reset("2024-01-01T12:00:03Z"), 3000],
    ["with an offset", 429, reset("2024-01-01T13:00:03.5+01:00"), 3500],
    ["but not one without, whose zone is unknown", 429, reset("2024-01-01T12:00:03"), undefined],
    ["a duration", 429, { "x-ratelimit-reset-tokens": "6m0s" }, 360_000],
    ["other text is ignored", 429, reset("soon"), undefined],
    ["as is a wait without end", 429, reset("Infinity"), undefined],
    ["a quota that is not spent asks for nothing", 429, reset(7, { "x-ratelimit-remaining": "3" }), undefined],
    ["a 503 does not say that it is spent", 503, reset(7), undefined],
    ["a 403 may", 403, reset(7, { "x-ratelimit-remaining": "0" }), 7000],
    ["x-rate-limit-reset", 503, { "x-rate-limit-reset": "4", "x-rate-limit-remaining": "0" }, 4000],
    ["ratelimit-reset", 503, { "ratelimit-reset": "4", "ratelimit-remaining": "0" }, 4000],
    [
      "of requests and tokens, the one that is spent",
      429,
      {
        "x-ratelimit-remaining-requests": "0",
        "x-ratelimit-reset-requests": "120ms",
        "x-ratelimit-remaining-tokens": "900",
        "x-ratelimit-reset-tokens": "1m"
      },
      120
    ],
    ["of several spent quotas, the last to return", 429, reset(2, { ratelimit: '"a";r=0;t=5, "b";r=0;t=3' }), 5000]
  ])("%s", (_, status, headers, millis) => expect(waitAskedBy(status, (name) => headers[name], noon)).toBe(millis))
})

describe("quotaWait, at noon by our clock", () => {
  const anthropic = (unit, left, second) => ({
    [`anthropic-ratelimit-${unit}-remaining`]: String(left),
    [`anthropic-ratelimit-${unit}-reset`]: `2024-01-01T12:00:0${second}Z`
  })
  it.each<any>([
    ["no header says nothing", 200, {}, undefined],
    ["Retry-After is no quota", 429, { "retry-after": "2" }, undefined],
    ["a 200 may say that it is spent", 200, { "x-ratelimit-remaining": "0", "x-ratelimit-reset": "7" }, 7000],
    ["but not by a reset alone", 200, { "x-ratelimit-reset": "7" }, undefined],
    ["which is enough in a 429", 429, { "x-ratelimit-reset": "7" }, 7000],
    ["spent, with no reset", 200, { "x-ratelimit-remaining": "0" }, undefined],
    ["the RateLimit field", 200, { ratelimit: '"a";r=0;t=5, "b";r=1;t=9' }, 5000],
    ...["requests", "tokens", "input-tokens", "output-tokens"].map((unit) => [
      `Anthropic's ${unit}`,
      200,
      anthropic(unit, 0, 3),
      3000
    ]),
    ["not if some are left", 429, anthropic("requests", 1, 3), undefined],
    [
      "the last of those that are spent",
      200,
      { ...anthropic("requests", 0, 2), ...anthropic("input-tokens", 0, 4), ...anthropic("tokens", 5, 9) },
      4000
    ],
    ["measured from Date", 200, { ...anthropic("tokens", 0, 3), date: "Mon, 01 Jan 2024 11:59:50 GMT" }, 13_000]
  ])("%s", (_, status, headers, millis) =>
    expect(quotaWait(status, (name) => headers[name], Date.UTC(2024, 0, 1, 12))).toBe(millis)
  )
})
