import { expect, it, vi } from "vitest"
import { eventually } from "../../support/index.ts"
import { clientOf, layerOf, storeOf } from "./stores.ts"
import { withRedis } from "./topology.ts"

withRedis("polling for circuits", 1, ({ ports }) => {
  it.each([
    [true, 40],
    [false, 1]
  ])("with batch %s, a command reads %i of 40 names, and each hears only its own", async (batch, perCommand) => {
    const client = await clientOf("ioredis", ports())
    const store = await storeOf(layerOf(client, { batch, prefix: String(batch) }))
    const heard = Array.from({ length: 40 }, (): Array<Array<string>> => [])
    heard.forEach((updates, name) =>
      store.watchCircuits(String(name), ({ circuits }) => updates.push(circuits.map(({ value }) => value)))
    )
    await eventually(() => expect(heard.filter(({ length }) => length === 0)).toEqual([]))
    const sent = vi.spyOn(client, "evalsha")
    for (const name of ["3", "39"]) await store.writeCircuit({ name, key: "k" }, `of ${name}`, 60_000, 0)
    await eventually(() =>
      expect(heard.map((updates) => updates.flat())).toEqual(
        heard.map((_, name) => (name === 3 || name === 39 ? [`of ${name}`] : []))
      )
    )
    const polls = sent.mock.calls.filter((args) => !args.includes("k"))
    expect(new Set(polls.map(([, keys]: any) => keys / 3))).toEqual(new Set([perCommand]))
  })
})
