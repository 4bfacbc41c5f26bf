import { describe, expect, it } from "vitest"
import {
  IDEMPOTENCY_KEY,
  isIdempotent,
  isRepeatable,
  isTransientStatus,
  waitForOriginal
} from "../../../src/Http/client/rules.ts"

describe("what may be repeated", () => {
  it.each(["GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY", "get"])("%s is idempotent", (method) =>
    expect(isIdempotent(method)).toBe(true)
  )

  it.each(["POST", "PATCH", "CONNECT"])("%s is not idempotent", (method) => expect(isIdempotent(method)).toBe(false))

  it("the key's header is in lower case, as header maps hold it", () => expect(IDEMPOTENCY_KEY).toBe("idempotency-key"))

  it.each([
    ["a GET", "GET", false, false, undefined, true],
    ["not a POST", "POST", false, false, undefined, false],
    ["a POST with a key", "POST", true, false, undefined, true],
    ["a POST that its caller calls idempotent", "POST", false, false, true, true],
    ["not a GET that its caller does not", "GET", true, false, false, false],
    ["never a stream", "PUT", true, true, true, false]
  ])("%s", (_, method, hasIdempotencyKey, oneShot, declared, repeatable) =>
    expect(isRepeatable({ method, hasIdempotencyKey, oneShot }, declared)).toBe(repeatable)
  )
})

describe("isTransientStatus", () => {
  const from = (low, high) => Array.from({ length: high - low + 1 }, (_, index) => low + index)

  it("below 500, two statuses are", () => expect(from(0, 499).filter(isTransientStatus)).toEqual([408, 429]))

  it("from 500 on, all are but those that are registered as lasting", () =>
    expect(from(500, 999).filter((status) => !isTransientStatus(status))).toEqual([501, 505, 506, 507, 508, 510, 511]))
})

it.each([
  ["a second try waits a second", 409, true, 2, 1000],
  ["and each further one twice as long", 409, true, 4, 4000],
  ["a first try overtook nothing", 409, true, 1, undefined],
  ["without a key it is a real conflict", 409, false, 2, undefined],
  ["another status is no conflict", 422, true, 2, undefined]
])("waitForOriginal: %s", (_, status, hasKey, tries, wait) => expect(waitForOriginal(status, hasKey, tries)).toBe(wait))
