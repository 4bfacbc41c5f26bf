import { expect, it } from "vitest"
import { Stagger } from "../../../src/Store/Redis/stagger.ts"
import { eventually } from "../../support/index.ts"

it("answers keep their order, and what a large one's callers send goes out before the next", async () => {
  const [stagger, log] = [new Stagger(), [] as Array<string>]
  const answer = (name) => () => {
    log.push(name)
    void Promise.resolve().then(() => setImmediate(() => log.push(`after ${name}`)))
  }
  stagger.add(answer("small"), false)
  stagger.add(answer("first"), true)
  stagger.add(answer("second"), true)
  stagger.add(answer("last"), false)
  expect(log).toEqual(["small", "first"])
  await eventually(() => expect(log).toContain("after last"))
  expect(log.slice(2)).toEqual(["after small", "after first", "second", "after second", "last", "after last"])
})
