import { describe, expect, it } from "vitest"
import { forbidsRetry, priorityIn, priorityText, timeLeftIn, timeLeftText } from "../../src/Http/headers.ts"

const [ENVOY, CONNECT, GRPC] = ["x-envoy-expected-rq-timeout-ms", "connect-timeout-ms", "grpc-timeout"]
const reader = (headers) => (name) => headers[name]

describe("the time left", () => {
  describe.each([ENVOY, CONNECT])("%s", (name) => {
    it.each([
      ["0", 0],
      ["250", 250],
      [" 250 ", 250],
      ["0250", 250],
      ["86400000", 86_400_000]
    ])("%j is %d ms", (text, millis) => expect(timeLeftIn(reader({ [name]: text }))).toBe(millis))

    it.each([
      undefined,
      "",
      "soon",
      "-1",
      "+1",
      "1.5",
      "1e3",
      "0x10",
      "5ms",
      "1, 2",
      "NaN",
      "86400001",
      "9".repeat(400)
    ])("ignores %j", (text) => expect(timeLeftIn(reader({ [name]: text }))).toBe(Infinity))
  })

  it.each([
    ["24H", 86_400_000],
    ["2M", 120_000],
    [" 2S ", 2000],
    ["2m", 2],
    ["0m", 0],
    ["2000u", 2],
    ["99000000n", 99]
  ])("grpc-timeout %j is %d ms", (text, millis) => expect(timeLeftIn(reader({ [GRPC]: text }))).toBeCloseTo(millis))

  it.each(["", "5", "S", "5s", "5 S", "-5S", "1.5S", "5SS", "1S, 2S", "25H", "99999999H", "123456789n"])(
    "ignores grpc-timeout %j",
    (text) => expect(timeLeftIn(reader({ [GRPC]: text }))).toBe(Infinity)
  )

  it.each([
    ["1", "2", "3m", 1],
    ["3", "2", "3m", 2],
    ["4", "5", "3m", 3],
    ["-1", "soon", "3m", 3],
    ["4", "86400001", "3", 4]
  ])("is the least that is valid of %j, %j and %j", (envoy, connect, grpc, millis) =>
    expect(timeLeftIn(reader({ [ENVOY]: envoy, [CONNECT]: connect, [GRPC]: grpc }))).toBe(millis)
  )

  it.each([
    [250.9, "250"],
    [0.4, "1"],
    [-5, "1"],
    [86_400_000, "86400000"],
    [86_400_001, null],
    [Infinity, null]
  ])("%d ms is sent as %j", (millis, text) => expect(timeLeftText(millis)).toBe(text))
})

describe("the priority", () => {
  const read = (text) => priorityIn(reader({ "x-failsafe-priority": text }))

  it.each<any>([
    ["low", "1"],
    ["normal", "2"],
    ["high", "3"],
    ["critical", "4"]
  ])("%s is %s", (priority, text) =>
    expect([priorityText(priority), read(text), read(` ${text} `)]).toEqual([text, priority, priority])
  )

  it("0 is low, and none is sent as normal", () => expect([read("0"), priorityText(undefined)]).toEqual(["low", "2"]))

  it.each([undefined, "", "5", "-1", "44", "3.0", "3, 4", "critical", "9".repeat(400)])("ignores %j", (text) =>
    expect(read(text)).toBeUndefined()
  )
})

it.each([
  ["false", true],
  [" FALSE ", true],
  ["true", false],
  ["0", false],
  ["falsely", false],
  ["", false],
  [undefined, false]
])("whether x-should-retry %j forbids a retry is %s", (text, forbids) =>
  expect(forbidsRetry(reader({ "x-should-retry": text }))).toBe(forbids)
)
