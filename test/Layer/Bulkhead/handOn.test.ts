import { expect, it } from "vitest"
import { mayHandOn } from "../../../src/Layer/Bulkhead/rules.ts"

it.each([
  ["alone", 3, 0, 1, 0, 1200],
  ["within its share", 1, 1, 1, 1, 1200],
  ["over its share", 2, 1, 1, 1, 300],
  ["over a smaller share", 1, 2, 1, 1, 300],
  ["over its share, on a slow link", 2, 1, 50, 1, 1250],
  ["over its share, with a far rival", 2, 1, 1, 50, 1250],
  ["within its share, on a slow link", 1, 1, 50, 1, 5000]
])("how long a process hands on one of four permits: %s", (_, running, rivals, lagMs, rivalLagMs, tenure) =>
  expect(
    [0, tenure - 1, tenure].map((age) => mayHandOn(age, { limit: 4, running }, { lagMs, rivals, rivalLagMs }))
  ).toEqual([true, true, false])
)

it("no permit is handed on past a limit that has shrunk", () =>
  expect(mayHandOn(0, { limit: 2, running: 2 }, { lagMs: 0, rivals: 0, rivalLagMs: 0 })).toBe(false))
