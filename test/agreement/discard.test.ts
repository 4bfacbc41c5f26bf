import { describe, expect, it, onTestFinished, vi } from "vitest"
import { Resilience } from "../../src/index.ts"
import { caught, turn, virtualTime } from "../support/index.ts"

const backoff = { type: "constant", delay: 100 } as const
const isBad = (result) => result.startsWith("bad")

/** Each try gives the next of `tries`, as `[milliseconds, result]`, whatever its signal says. */
const setUp = async (spec, tries) => {
  const time = await virtualTime()
  const discarded: Array<unknown> = []
  const client = Resilience.toPromise({ ...spec, onDiscard: (each) => discarded.push(each) }, { layer: time.layer })
  const work = () => {
    const [millis, result] = tries.shift()
    return time.sleep(millis).then(() => result)
  }
  const run = async (millis) => {
    for (let passed = 0; passed < millis; passed += 10) await time.advance(10)
    await turn()
  }
  return { call: (options?) => client.execute(work, options).catch((error) => error.name), discarded, run }
}

describe("onDiscard", () => {
  it("gets a retried result before the backoff, and never the one that the caller gets", async () => {
    const retry = { retries: 1, backoff, whenResult: isBad }
    const { call, discarded, run } = await setUp({ retry }, [
      [10, "bad 1"],
      [10, "bad 2"]
    ])
    const result = call()
    await run(30)
    expect(discarded).toEqual(["bad 1"])
    await run(200)
    expect([await result, discarded]).toEqual(["bad 2", ["bad 1"]])
  })

  it("lets beforeRetry read the result first", async () => {
    const seen: Array<number> = []
    const retry = { backoff, whenResult: isBad, beforeRetry: () => seen.push(discarded.length) }
    const { call, discarded, run } = await setUp({ retry }, [
      [10, "bad"],
      [10, "good"]
    ])
    void call()
    await run(200)
    expect([seen, discarded]).toEqual([[0], ["bad"]])
  })

  it.each([
    [
      "beaten by a hedge",
      { hedge: { delay: 20 } },
      [
        [90, "slow"],
        [10, "quick"]
      ],
      "quick",
      ["slow"]
    ],
    [
      "no answer to a hedge",
      { hedge: { delay: 20, whenResult: isBad } },
      [
        [10, "bad"],
        [10, "good"]
      ],
      "good",
      ["bad"]
    ],
    [
      "equal to the winner's",
      { hedge: { delay: 20 } },
      [
        [30, "same"],
        [10, "same"]
      ],
      "same",
      ["same"]
    ],
    ["too late", { timeout: 20 }, [[50, "late"]], "TimeoutError", ["late"]],
    ["too late in all", { totalTimeout: 20 }, [[50, "late"]], "TimeoutError", ["late"]],
    [
      "waited for, too late",
      { timeout: { duration: 20, cooperative: true } },
      [[50, "late"]],
      "TimeoutError",
      ["late"]
    ],
    ["replaced", { fallback: { with: "other", whenResult: isBad } }, [[10, "bad"]], "other", ["bad"]]
  ])("gets a result that is %s, once", async (_, spec, tries, expected, lost) => {
    const { call, discarded, run } = await setUp(spec, tries)
    const result = call()
    await run(150)
    expect([await result, discarded]).toEqual([expected, lost])
  })

  it("gets a result that a function gives after it has aborted its own call", async () => {
    const [caller, onDiscard] = [new AbortController(), vi.fn()]
    await caught(Resilience.toPromise({ onDiscard }).execute(() => (caller.abort(), "lost"), { signal: caller.signal }))
    expect(onDiscard.mock.calls).toEqual([["lost"]])
  })

  it("is reported if it fails, and the call goes on", async () => {
    const log = vi.spyOn(console, "log").mockImplementation(() => {})
    onTestFinished(() => log.mockRestore())
    const retry = { backoff: { type: "immediate" }, whenResult: isBad } as const
    const client = Resilience.toPromise({ retry, onDiscard: () => Promise.reject(new Error("cannot close")) })
    expect(await client.execute(({ attempt }) => (attempt < 3 ? "bad" : "good"))).toBe("good")
    await turn()
    expect(log.mock.calls.filter((line) => line.join().includes("onDiscard"))).toHaveLength(1)
  })
})
