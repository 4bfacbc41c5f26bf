import { readFileSync } from "node:fs"
import { Effect, Layer } from "effect"
import { expect, it, onTestFinished, vi } from "vitest"
import { LuaFactory } from "wasmoon"
import { virtualTime, watch } from "../../../support/index.ts"
import { conformanceFailures } from "../../support.ts"
import { layerOf } from "../stores.ts"
import { expectAlike } from "./differential.ts"

const factory = new LuaFactory()

/** A client whose scripts run in Lua 5.4, at a time of today's size plus `millis`. */
const luaClient = async (millis = () => 0) => {
  const lua = await factory.createEngine()
  onTestFinished(() => lua.global.close())
  await lua.doString(readFileSync(new URL("redis.lua", import.meta.url), "utf8"))
  expect(await lua.doString("return _VERSION")).toBe("Lua 5.4")
  const evaluate = lua.global.get("evaluate")
  return {
    evalsha: () => Promise.reject(new Error("NOSCRIPT")),
    eval: async (...args) => evaluate([(1.8e12 + millis()) * 1000, ...args, ""].join("\x1f"))
  }
}

it("the scripts conform under Lua 5.4", async () => {
  const time = await virtualTime()
  // The poll for circuits uses a timer of the runtime's.
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] })
  onTestFinished(() => void vi.useRealTimers())
  let elapsed = 0
  const layer = Layer.provideMerge(layerOf(await luaClient(() => elapsed)), time.layer)
  const built = Promise.withResolvers<void>()
  const run = Effect.andThen(Effect.sync(built.resolve), conformanceFailures)
  const failures = watch(Effect.runPromise(Effect.provide(run, layer)))
  await built.promise
  while (failures.state === "pending" && elapsed < 20_000) {
    for (let turns = 0; turns < 3; turns++) await time.advance(0)
    elapsed += 10
    vi.advanceTimersByTime(10)
    await time.advance(10)
  }
  expect(failures).toEqual({ state: "fulfilled", value: [] })
})

it.each([0, 1, 2, 3])("under Lua 5.4 they decide as the memory store does, with seed %i", async (seed) =>
  expectAlike(await luaClient(), seed, 250)
)
