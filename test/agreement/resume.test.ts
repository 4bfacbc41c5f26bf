import { describe, expect, it } from "vitest"
import { Resilience } from "../../src/index.ts"
import { boom, never, virtualTime, watch } from "../support/index.ts"

/** Reads a feed whose every try gives an item and then does `rest`, up to ten items. */
const read = async (rest, options = {}, readMs = 0) => {
  const time = await virtualTime()
  const delays: Array<number> = []
  const onEvent = (event) => event._tag === "RetryScheduled" && delays.push(event.delayMs)
  const retry = { backoff: { type: "exponential", base: 100 } } as const
  const feed = Resilience.toPromise({ retry }, { layer: time.layer, onEvent }).stream(
    async function* ({ last = 0 }: any) {
      yield last + 1
      if (last < 9) await rest(time)
    },
    { resume: true, ...options }
  )
  const items: Array<unknown> = []
  const reading = watch(
    (async () => {
      for await (const item of feed) await time.sleep(readMs * Math.sign(items.push(item)))
    })()
  )
  while (reading.state === "pending") await time.advance(1000)
  return { items: items.length, delays, state: reading.state }
}

const cutAfter = (millis) => (time) => time.sleep(millis).then(() => Promise.reject(boom))

describe("a resumed stream", () => {
  it("starts its count and its backoff afresh after each good run", async () => {
    expect(await read(cutAfter(6000))).toEqual({ items: 10, delays: Array(9).fill(100), state: "fulfilled" })
  })

  it.each([
    ["drops at once", cutAfter(0), {}, 0],
    ["drops at once, behind a slow reader", cutAfter(0), {}, 9000],
    ["falls silent at once", never, { idleTimeout: 9000 }, 0]
  ])("runs out if its source %s", async (_, rest, options, readMs) => {
    expect(await read(rest, options, readMs)).toEqual({ items: 4, delays: [100, 200, 400], state: "rejected" })
  })
})
