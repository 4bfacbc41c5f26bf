import { expect, it } from "vitest"
import { slot } from "../../../src/internal/platform/slot.ts"

it.each([{}, Object.freeze({}), new Proxy({}, {})])("keeps a value out of sight, apart from other slots", (key) => {
  const [first, second] = [slot<object, number>(), slot<object, number>()]
  first.set(key, 1)
  first.set(key, 2)
  expect([first.get(key), second.get(key), first.get(Object.create(key))]).toEqual([2, undefined, undefined])
  expect(Reflect.ownKeys(key)).toEqual([])
})
