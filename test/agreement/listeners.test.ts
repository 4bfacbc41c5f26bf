import { expect, it, vi } from "vitest"
import { Resilience } from "../../src/index.ts"
import { boom, caught, never, turn, virtualTime, watch } from "../support/index.ts"

it.each([{ totalTimeout: 90 }, { hedge: { delay: 50 } }, { singleFlight: true }, { cache: { ttl: 1 }, lock: true }])(
  "a listener's abort before the try sends nothing, inside %j",
  async (spec) => {
    const [caller, work] = [new AbortController(), vi.fn()]
    const onEvent = ({ _tag }) => _tag === "BulkheadChanged" && caller.abort(boom)
    const client = Resilience.toPromise({ ...spec, bulkhead: { concurrency: 2 } }, { onEvent })
    expect(await caught(client.execute(work, { signal: caller.signal, cacheKey: "k" }))).toBe(boom)
    expect(work).not.toHaveBeenCalled()
  }
)

it("a listener's abort at a cooperative timeout ends the wait", async () => {
  const { advance, layer } = await virtualTime()
  const caller = new AbortController()
  const onEvent = ({ _tag }) => _tag === "TimedOut" && caller.abort(boom)
  const spec = { totalTimeout: { duration: 30, cooperative: true }, bulkhead: { concurrency: 1 } }
  const call = watch(Resilience.toPromise(spec, { layer, onEvent }).execute(never, { signal: caller.signal }))
  await advance(30)
  await turn()
  expect(call.error).toBe(boom)
})

it("a listener does not make a try keep its permit while its result is judged", async () => {
  const events: Array<string> = []
  let answer
  const retry = { retries: 0, whenResult: () => new Promise<boolean>((resolve) => (answer = resolve)) }
  const onEvent = (event) => event._tag.endsWith("Ended") && events.push(`${event._tag} ${event.outcome}`)
  const client = Resilience.toPromise({ retry, bulkhead: { concurrency: 1 } }, { onEvent })
  const call = client.execute(() => 503)
  await turn()
  expect((await client.bulkhead.state()).running).toBe(0)
  answer(true)
  await call
  expect(events).toEqual(["AttemptEnded failure", "CallEnded failure"])
})

it("a predicate that is both keepError and unless is asked once", async () => {
  const isNotFound = vi.fn(() => true)
  const client = Resilience.toPromise({ cache: { ttl: 20, keepError: isNotFound }, retry: { unless: isNotFound } })
  await caught(client.execute(() => Promise.reject(boom), { cacheKey: "k" }))
  expect(isNotFound).toHaveBeenCalledTimes(1)
})
