/** Which arguments a cached `wrap` takes for the same, and which it refuses. */
import { expect, it, vi } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { caught } from "../../support/index.ts"

const cached = () => {
  const fn = vi.fn<(...args: Array<unknown>) => string>(() => "ok")
  return { fn, wrapped: Resilience.toPromise({ cache: { ttl: "1 min" } }).wrap(fn) }
}

const nested = (depth, wrap: (inner) => unknown) => (depth === 0 ? 1 : wrap(nested(depth - 1, wrap)))

const values = () =>
  [
    [undefined, null, true, false, 0, -0, 1, 1n, NaN, "", "1", "null", "a".repeat(200), "a".repeat(201)],
    [[], [[]], [1, 2], [12], ["1,2"], {}, { a: 1 }, { b: 1 }, { a: 2 }, { a: 1, b: 2 }],
    [new Date(1), new Date(2), /a/, /a/g, new URL("http://127.0.0.1/a"), new URL("http://127.0.0.1/b")],
    [new URLSearchParams("a=1"), new URLSearchParams("a=2"), new Map(), new Set(), new Map([[1, 2]])],
    [new Set([[1, 2]]), new Set([1]), Uint8Array.of(1, 2), Uint8Array.of(12), Buffer.of(12)]
  ].flat()

it("equal arguments share an entry, and no others do", async () => {
  const { fn, wrapped } = cached()
  for (const value of values()) await wrapped(value)
  expect(fn).toHaveBeenCalledTimes(values().length)
  for (const value of values()) await wrapped(value)
  expect(fn).toHaveBeenCalledTimes(values().length)
})

it.each<any>([
  [() => {}, /arguments\[0\].*a function/],
  [Symbol("a"), /a symbol/],
  [{ user: [1, new WeakMap()] }, /arguments\[0\]\.user\[1\].*a WeakMap/],
  [new Uint16Array(1), /a Uint16Array/],
  [Object.assign([1], { extra: 2 }), /Array/],
  [{ [Symbol("hidden")]: 1 }, /Object/]
])("what may have hidden state is refused by its path: %#", async (value, message) => {
  const { fn, wrapped } = cached()
  const error = await caught(wrapped(value))
  expect(error.message).toMatch(message)
  expect(error.message).toContain("cacheKey")
  expect(fn).not.toHaveBeenCalled()
})

it.each([
  ["arrays", (inner) => [inner]],
  ["objects", (inner) => ({ inner })]
])("%s may nest 31 levels deep", async (_, wrap) => {
  const { wrapped } = cached()
  expect(await wrapped(nested(31, wrap))).toBe("ok")
  expect((await caught(wrapped(nested(32, wrap)))).message).toContain("31 levels")
})

it("without a cache, any argument will do", async () => {
  for (const source of [{ retry: true }, Resilience.retry()])
    expect(await Resilience.toPromise(source as any).wrap((fn: () => number) => fn())(() => 1)).toBe(1)
})
