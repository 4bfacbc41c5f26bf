import { runInNewContext } from "node:vm"
import { expect, it } from "vitest"
import { keyOf } from "../../../src/Resilience/client/argumentKey.ts"

it.each(["new Date(5)", "/a/g", "new Map([[1, 2]])", "new Set([1])", "new Uint8Array([1, 2])"])(
  "%s has the same key in another realm",
  (code) => {
    const own = runInNewContext(code, { Date, Map, Set, Uint8Array })
    expect(keyOf(runInNewContext(code), "")).toBe(keyOf(code.startsWith("/") ? /a/g : own, ""))
  }
)

it("a class of the user's is refused, whatever its name", () => {
  expect(() => keyOf(runInNewContext("const Base = Map; new (class Map extends Base {})()"), "")).toThrow("plain data")
})
