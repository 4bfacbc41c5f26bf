/** The Lambda recipe of docs/recipes.md, with the process frozen between invocations. */
import { expect, it, vi } from "vitest"
import { boom, never } from "../support/index.ts"
import { recipe } from "../support/recipes.ts"
import { finish, stubLoadUser, useFakeTimers } from "./support.ts"

useFakeTimers()

const lambda = async () => {
  const { handler } = await recipe("recipes.md", "getRemainingTimeInMillis")
  const now = performance.now.bind(performance)
  let frozen = 0
  vi.spyOn(performance, "now").mockImplementation(() => now() + frozen)
  return {
    invoke: (left = 10_000) => finish(handler({ id: "7" }, { getRemainingTimeInMillis: () => left })),
    /** The clocks move on, and no timer fires. */
    freeze: (millis, { monotonic = true } = {}) => {
      vi.setSystemTime(Date.now() + millis)
      if (monotonic) frozen += millis
    }
  }
}

it("keeps its circuit across freezes, and counts frozen time toward openFor", async () => {
  const { freeze, invoke } = await lambda()
  const loadUser = stubLoadUser(() => Promise.reject(boom))
  expect(await invoke()).toBe(boom)
  freeze(60_000)
  expect(await invoke()).toEqual({ statusCode: 503 })
  expect(vi.getTimerCount()).toBe(0)

  loadUser.mockResolvedValue("Ada")
  freeze(29_000)
  expect(await invoke()).toEqual({ statusCode: 503 })
  expect(loadUser).toHaveBeenCalledTimes(5)
  freeze(1000)
  expect(await invoke()).toEqual({ statusCode: 200, body: '"Ada"' })
  freeze(3_600_000)
  expect(await invoke()).toMatchObject({ statusCode: 200 })
})

it("stays open if the monotonic clock stops during the freeze", async () => {
  const { freeze, invoke } = await lambda()
  const loadUser = stubLoadUser(() => Promise.reject(boom))
  await invoke()
  await invoke()
  loadUser.mockResolvedValue("Ada")
  freeze(60_000, { monotonic: false })
  expect(await invoke()).toEqual({ statusCode: 503 })
})

it.each([
  [3000, 2500],
  [1000, 500],
  [200, 1]
])("with %i ms left, gives up on a call that hangs after %i ms", async (left, taken) => {
  const { invoke } = await lambda()
  const loadUser = stubLoadUser(never)
  const begin = Date.now()
  expect([await invoke(left), Date.now() - begin]).toEqual([{ statusCode: 503 }, taken])
  expect(loadUser.mock.calls.map(([, signal]: any) => signal.aborted)).not.toContain(false)
})
