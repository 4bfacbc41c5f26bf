import { beforeAll, describe, expect, it } from "vitest"
import { drawHistory } from "./history.ts"
import { run } from "./run.ts"
import { shrink } from "./shrink.ts"
import { checkNames, explain, search } from "./simulate.ts"

const SEEDS = 12_000

describe(`in ${SEEDS} histories`, () => {
  let failures: Awaited<ReturnType<typeof search>>
  beforeAll(async () => void (failures = await search(0, SEEDS)), 600_000)

  it.each(checkNames)("%s", async (check) => {
    const [seed] = failures[check] ?? []
    if (seed !== undefined) expect.fail(await explain(seed, check))
  })
})

it("replays a seed exactly", async () => {
  const traceOf = async (seed: number) => {
    const { calls, events, tries } = await run(drawHistory(seed), seed, "promises")
    return [
      [...calls, ...tries].map(({ end, id, start }) => [id, start, end?.at, end?.order]),
      events.map(({ at, event }) => [at, event._tag])
    ]
  }
  for (let seed = 0; seed < 100; seed++) expect(await traceOf(seed), `seed ${seed}`).toEqual(await traceOf(seed))
})

it("shrinks a history to the parts that its failure needs", async () => {
  const history = await shrink(
    {
      spec: { retry: { retries: 2 }, timeout: { duration: 10 }, lock: true },
      steps: [
        { at: 5, call: { abortAfter: 50, tries: [{ gives: "down" }, { ms: 20 }] } },
        { at: 90, dispose: {} }
      ],
      listens: true
    },
    async (candidate) =>
      (await run(candidate, 0, "promises")).tries.some(({ aborted }) => aborted?.reason instanceof Error)
  )
  expect(history).toEqual({ spec: { timeout: { duration: 10 } }, steps: [{ call: { tries: [{ ms: 20 }] } }] })
})
