import { describe, expect, it } from "vitest"
import {
  IDEMPOTENCY_KEY,
  hasNoBody,
  isFromGateway,
  isIdempotent,
  isRepeatable,
  isTransientStatus,
  turnsIntoGet,
  waitForOriginal
} from "../../../src/Http/client/rules.ts"

const from = (low, high) => Array.from({ length: high - low + 1 }, (_, index) => low + index)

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
  it("below 500, two statuses are", () => expect(from(0, 499).filter(isTransientStatus)).toEqual([408, 429]))

  it("from 500 on, all are but those that are registered as lasting", () =>
    expect(from(500, 999).filter((status) => !isTransientStatus(status))).toEqual([501, 505, 506, 507, 508, 510, 511]))
})

it("waitForOriginal: a second try waits a second, and each further one twice as long", () =>
  expect([2, 3, 4].map(waitForOriginal)).toEqual([1000, 2000, 4000]))

it("isFromGateway", () => expect(from(100, 599).filter(isFromGateway)).toEqual([502, 504, 524]))

describe("hasNoBody", () => {
  it("by status", () =>
    expect(from(199, 599).filter((status) => hasNoBody("GET", status, undefined))).toEqual([199, 204, 205, 304]))

  it.each([
    ["HEAD", "5", true],
    ["head", undefined, true],
    ["POST", "0", true],
    ["GET", "10", false]
  ])("a 200 to %s with the length %s: %s", (method, length, isEmpty) =>
    expect(hasNoBody(method, 200, length)).toBe(isEmpty)
  )
})

it.each([
  ["POST", [301, 302, 303]],
  ["post", [301, 302, 303]],
  ["PUT", [303]],
  ["PATCH", [303]],
  ["GET", []],
  ["head", []]
])("turnsIntoGet: %s after %j", (method, turning) =>
  expect([301, 302, 303, 307, 308].filter((status) => turnsIntoGet(status, method))).toEqual(turning)
)
