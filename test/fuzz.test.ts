/** Each parser that we wrote gives a right value or a clear error, for any input. */
import { readFileSync } from "node:fs"
import { expect, it } from "@effect/vitest"
import { Effect, Exit } from "effect"
import { addressKey } from "../src/Http/server/address.ts"
import { quoted } from "../src/Http/server/quotaFields.ts"
import { retryAfterMillis } from "../src/Http/client/waits.ts"
import { CircuitBreaker, InvalidOptionsError, PoliciesConfig, Spec } from "../src/index.ts"
import { toMillis } from "../src/internal/options/duration.ts"
import { rate } from "../src/internal/options/options.ts"
import * as Record from "../src/Layer/CircuitBreaker/record.ts"
import { decode, encode } from "../src/Store/connection/encoding.ts"
import { nameOf, seeded } from "./support/index.ts"

const pieces = [
  "0",
  "1",
  "9",
  "00",
  ".",
  ",",
  "-",
  "+",
  "e",
  " ",
  "\t",
  "\n",
  "%",
  "s",
  "ms",
  "m",
  "M",
  "min",
  "h",
  "Infinity",
  "NaN",
  "0x",
  ":",
  "::",
  "[",
  "]",
  "{",
  "}",
  '"',
  "\\",
  "\0",
  "é",
  "\ud800",
  "٣",
  "ffff",
  "Sun, ",
  "06 Nov 1994 ",
  "08:49:37 GMT"
]
const noise = (random) =>
  (random() < 0.01 ? random.pick(pieces).repeat(50_000) : "") +
  Array.from({ length: random.int(0, 6) }, () => random.pick(pieces)).join("")
const junk = (random) =>
  random.pick([
    noise(random),
    null,
    true,
    false,
    -1,
    0,
    0.5,
    1e308,
    NaN,
    [],
    {},
    [noise(random)],
    { [noise(random)]: 1 }
  ])

const mutate = (value, random) => {
  if (typeof value !== "object" || value === null || random() < 0.1 || Object.keys(value).length === 0)
    return junk(random)
  const [copy, key] = [structuredClone(value), random.pick(Object.keys(value))]
  if (random() < 0.1) delete copy[key]
  else copy[key] = mutate(copy[key], random)
  return copy
}

const orClearError = (read) => {
  try {
    return read()
  } catch (error: any) {
    expect(error).toBeInstanceOf(InvalidOptionsError)
    expect(error.message).toContain("expected")
    return undefined
  }
}

const fixture = (name) => JSON.parse(readFileSync(new URL(`fixtures/${name}.json`, import.meta.url), "utf8"))

it("durations and rates", () => {
  const random = seeded(1)
  const units = {
    ms: 1,
    Millis: 1,
    S: 1000,
    " seconds": 1000,
    m: 60_000,
    " MIN ": 60_000,
    h: 3_600_000,
    days: 86_400_000
  }
  let accepted = 0
  for (let round = 0; round < 10_000; round++) {
    const [amount, [unit, millis]] = [random.int(0, 10_000) / 100, random.pick(Object.entries(units))]
    expect(toMillis(`${amount}${unit}`)).toBeCloseTo(amount * millis, 4)
    expect(rate.read(`${amount}%`, "rate")).toBeCloseTo(amount / 100, 12)
    const text = noise(random)
    if (toMillis(text) !== undefined) {
      accepted++
      expect(text).toMatch(/^\s*(0|Infinity|([\d.]+\s*(s|ms|m|min|h|Ms)\s*)+)\s*$/)
    }
    const read = orClearError(() => rate.read(text, "rate"))
    if (read !== undefined) expect(read).toBeCloseTo(parseFloat(text) / (text.includes("%") ? 100 : 1), 12)
  }
  expect(accepted).toBeGreaterThan(20)
})

it("headers, addresses and Redis keys", () => {
  const random = seeded(2)
  for (let round = 0; round < 3000; round++) {
    const text = noise(random)
    const wait = retryAfterMillis(text, noise(random), 0)
    if (wait !== undefined) expect(wait).toBe(/^\s*\d+\s*$/.test(text) ? Number(text) * 1000 : Date.parse(text))
    expect(addressKey(text).length).toBeLessThanOrEqual(100)
    expect(quoted(text)).toMatch(/^"[ !#-[\]-~]*"$/)
    expect([decode(encode(text)) === text, /[:{}*]/.test(encode(text))]).toEqual([true, false])
  }
})

it("specs, from objects and from the environment", () => {
  const random = seeded(3)
  const stored = fixture("spec-v1")
  const words = [
    "RETRY",
    "RETRIES",
    "TIMEOUT",
    "TOTAL",
    "RATE",
    "LIMIT",
    "LIMITS",
    "0",
    "99999999999",
    "PER",
    "FALLBACK",
    "WITH",
    "POLICIES",
    "DEFAULTS",
    "__proto__",
    "constructor",
    "prototype",
    "",
    "X"
  ]
  let accepted = 0
  for (let round = 0; round < 2000; round++) {
    const spec = orClearError(() => Spec.decode(mutate(stored, random)))
    if (spec !== undefined) expect([accepted++, Spec.decode(spec)][1]).toEqual(spec)
    const env = Object.fromEntries(
      [0, 1].map(() => [
        ["A", ...Array.from({ length: random.int(0, 5) }, () => random.pick(words))].join("_"),
        noise(random)
      ])
    )
    for (const loader of [Spec, PoliciesConfig]) orClearError(() => loader.fromEnv("A", env))
  }
  expect([accepted > 100, Object.keys(Object.prototype)]).toEqual([true, []])
})

it.effect("snapshots and shared circuit records", () =>
  Effect.gen(function* () {
    const random = seeded(4)
    const stored = fixture("snapshot-v1")
    for (let round = 0; round < 1500; round++) {
      const breaker = yield* CircuitBreaker.make({ windowCalls: 20 })
      const exit = yield* Effect.exit(breaker.restore(mutate(stored, random)))
      const after = yield* breaker.snapshot()
      if (Exit.isFailure(exit)) expect([nameOf(exit), after.circuits]).toEqual(["InvalidOptionsError", []])
      else yield* breaker.restore(JSON.parse(JSON.stringify(after)))
      expect(Record.decode(JSON.stringify(mutate(Record.blank, random))).v).toBe(1)
    }
  })
)
