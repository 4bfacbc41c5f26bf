import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { CircuitOpenError, Resilience } from "../../src/index.ts"
import { resilientFetch } from "../../src/Http/client/fetch.ts"
import { advance, boom, caught, failing, listening, never, outcome, peek, start } from "../support/index.ts"

const backoff = { type: "immediate" } as const
const promised = (): any => Promise.resolve(false)

describe("a retry's predicate", () => {
  const open = new CircuitOpenError({ policy: "p", reason: "open" })
  const is = (chosen) => (error) => error === chosen

  it.each([
    ["an error is retried", "a", {}, true],
    ["a final rejection is not", open, {}, false],
    ["when replaces that default", open, { when: is(open) }, true],
    ["what when leaves out is not retried", "a", { when: is("b") }, false],
    ["unless narrows the default", "a", { unless: is("a") }, false],
    ["and leaves other errors alone", "a", { unless: is("b") }, true],
    ["unless does not widen it", open, { unless: is("b") }, false],
    ["unless wins over when", "a", { when: is("a"), unless: is("a") }, false],
    ["a promise of no", "a", { when: async () => false }, false],
    ["a promise of yes", "a", { when: async () => true }, true],
    ["an Effect of no", "a", { when: () => Effect.succeed(false) }, false],
    ["a tagged error is truthy, and is not run", "a", { when: (): any => open }, true]
  ])("%s", async (_, error, options, isRetried) => {
    let tries = 0
    const client = Resilience.toPromise({ retry: { retries: 1, backoff, ...options } })
    expect(await caught(client.execute(() => (tries++, Promise.reject(error))))).toBe(error)
    expect(tries).toBe(isRetried ? 2 : 1)
  })

  it.each([false, true])("can read a body, with streaming: %s", async (streaming) => {
    const bodies = ["busy", "busy", "done"]
    let asked = 0
    const whenResult = async (response) => (asked++, (await response.clone().text()) === "busy")
    const fetch = async () => new Response(bodies.shift())
    const api = resilientFetch({ streaming, retry: { backoff, whenResult } }, { fetch, onEvent: () => {} })
    expect([await (await api("http://localhost/")).text(), asked]).toEqual(["done", 3])
  })

  it.effect("is a defect if it rejects", () =>
    Effect.gen(function* () {
      const when = () => Promise.reject(new Error("bad predicate"))
      expect(yield* outcome(Resilience.retry(failing, { when }))).toBe("defect:bad predicate")
    })
  )

  it.effect("is cut by the total timeout, also when telemetry asks first", () =>
    listening(function* () {
      const policy = Resilience.standard({ totalTimeout: 100, retry: { whenResult: never as any } })
      const call = yield* start(policy(Effect.succeed(1)))
      yield* advance(100)
      expect(peek(call)).toBe("TimeoutError")
    })
  )
})

describe("any other predicate that gives a promise", () => {
  const stages = {
    circuitBreaker: {},
    throttle: {},
    hedge: { delay: "1 min" },
    fallback: { with: 0 },
    bulkhead: { concurrency: "adaptive" },
    rateLimit: { limit: 9, per: "1s", count: "failures" }
  }
  const cases = Object.entries(stages).flatMap(([stage, options]) => [
    [stage, "when", options],
    [stage, "whenResult", options]
  ])

  it.each<any>([...cases, ["retry", "unless", {}]])("is a clear error: %s.%s", async (stage, option, options) => {
    const client = Resilience.toPromise({ [stage]: { ...options, [option]: promised } })
    const error = await caught(client.execute(() => (option === "whenResult" ? 1 : Promise.reject(boom))))
    expect([error._tag, error.option]).toEqual(["InvalidOptionsError", `${stage}.${option}`])
  })

  it("is a clear error in waitFor", async () => {
    const waiting = Resilience.toPromise({}).waitFor(() => 1, { until: promised, timeout: 100 })
    expect((await caught(waiting)).option).toBe("waitFor.until")
  })
})

describe.each([false, true])("with telemetry %s, a predicate is asked once for each outcome", (telemetry) => {
  it.each(["busy", { status: 503 }])("though four stages have it, and each try gives %j", async (result) => {
    let [asked, tries] = [0, 0]
    const whenResult = () => (asked++, true)
    const spec = {
      retry: { retries: 2, backoff, whenResult },
      hedge: { delay: "1 min", whenResult },
      circuitBreaker: { whenResult },
      throttle: { whenResult, minimumCalls: 100 },
      cache: { ttl: "1 min" }
    }
    const client = Resilience.toPromise(spec, { telemetry: telemetry && { metrics: true, traces: true } })
    await client.execute(() => (tries++, result), { cacheKey: "k" })
    expect({ asked, tries }).toEqual({ asked: 6, tries: 6 })
  })

  it("by the retry combinator", async () => {
    let asked = 0
    const retry = Resilience.retry({ retries: 2, backoff, whenResult: () => (asked++, true) })
    await Resilience.toPromise(retry, telemetry ? { onEvent: () => {} } : {}).execute(() => "busy")
    expect(asked).toBe(3)
  })
})
