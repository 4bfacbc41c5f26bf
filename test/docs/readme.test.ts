/** The README's two examples do what they say. */
import { Effect } from "effect"
import { afterEach, expect, it, vi } from "vitest"
import { recipe } from "../support/recipes.ts"
import { finish } from "./support.ts"

afterEach(() => void vi.useRealTimers().unstubAllGlobals().restoreAllMocks())

it("the first example prints what its comments say", async () => {
  const log = vi.spyOn(console, "log").mockImplementation(() => {})
  await recipe("../README.md", "const down")
  expect(log.mock.calls).toEqual([["503"], ["CircuitOpenError"]])
})

it("the Effect example opens its circuit when a function makes each call", async () => {
  vi.stubGlobal("id", "7").stubGlobal("fetchUser", Effect.succeed)
  const { getUser, runtime } = await recipe("../README.md", "CircuitBreakerLayer")
  vi.useFakeTimers()
  let tries = 0
  vi.stubGlobal("fetchUser", () => Effect.suspend(() => (tries++, Effect.fail({ _tag: "Unavailable" }))))
  const handler = () => runtime.runPromise(Effect.flip(getUser("7")))

  const errors: Array<string> = []
  for (let call = 0; call < 7; call++) errors.push((await finish(handler()))._tag)
  expect(errors).toEqual([...Array(5).fill("Unavailable"), "CircuitOpenError", "CircuitOpenError"])
  expect(tries).toBe(20)
})
