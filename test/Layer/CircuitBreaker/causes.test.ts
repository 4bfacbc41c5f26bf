import { describe, expect, it, onTestFinished } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { Resilience } from "../../../src/index.ts"
import { refusedUrl, serve, statuses } from "../../support/http.ts"
import { caught, virtualTime } from "../../support/index.ts"

const trips = { consecutiveFailures: 1, openFor: "1s" } as const
const fails = (fields) => () => Promise.reject(Object.assign(new Error("SECRET"), fields))

const watched = async (make, redact = false) => {
  const { advance, layer } = await virtualTime()
  const [events, lines]: [Array<any>, Array<any>] = [[], []]
  const client = make({
    layer,
    onEvent: (event) => (event._tag === "CircuitOpened" ? void events.push(event) : undefined),
    telemetry: { redact, logs: { logger: (line) => void lines.push(line) } }
  })
  onTestFinished(client.dispose)
  /** What health and the log say of the latest opening. */
  const texts = async () => [
    (await client.health()).policies[0].stages.circuitBreaker.circuits.at(-1).lastFailure,
    lines.findLast(({ message }) => message === "Circuit opened").fields.error
  ]
  return { advance, client, events, texts }
}

const breaker = (options): any =>
  Resilience.toPromise({ circuitBreaker: { ...trips, whenResult: (result) => result !== "ok" } }, options)
const fetcher = (options) => resilientFetch({ retry: false, circuitBreaker: trips }, options)
const twice = (text) => [expect.stringContaining(text), expect.stringContaining(text)]

describe.each([false, true])("what opened a circuit; redact: %s", (redact) => {
  it.each([
    ["a result's status", () => ({ status: 502, body: "SECRET" }), { name: "BadResult", status: 502 }, "status 502"],
    ["its statusCode", () => ({ statusCode: 503 }), { name: "BadResult", status: 503 }, "status 503"],
    ["its code", () => ({ code: "BUSY" }), { name: "BadResult", code: "BUSY" }, "BUSY"],
    ["a result with neither", () => "SECRET", { name: "BadResult" }, "BadResult"],
    ["an error's response", fails({ response: { status: 504 } }), { response: { status: 504 } }, "status 504"],
    ["a cause's cause", fails({ cause: { cause: { code: "EPIPE" } } }), { message: "SECRET" }, "EPIPE"]
  ])("%s", async (_, call, error, text) => {
    for (const reason of ["consecutiveFailures", "probeFailed"]) {
      const { advance, client, events, texts } = await watched(breaker, redact)
      if (reason === "probeFailed") {
        await Promise.allSettled([client.execute(fails({ code: "EARLIER" }))])
        await advance("1 second")
      }
      await Promise.allSettled([client.execute(call)])
      expect(await client.circuitBreaker.state()).toMatchObject({ reason, lastFailure: error })
      expect(events.at(-1)).toMatchObject({ reason, error })
      expect(await texts()).toEqual(twice(text))
      expect((await texts()).join().includes("SECRET")).toBe(!redact && !("name" in error))
    }
  })

  it("a real server's status, and then its probe's", async () => {
    const { url } = await serve(statuses(502, 503))
    const { advance, client, events, texts } = await watched(fetcher, redact)
    for (const status of [502, 503]) {
      await client(url)
      expect([(await client.circuitBreaker.state()).lastFailure, events.at(-1).error]).toMatchObject([
        { status },
        { status }
      ])
      expect(await texts()).toEqual(twice(`status ${status}`))
      await advance("1 second")
    }
  })

  it("a refused connection", async () => {
    const { client, texts } = await watched(fetcher, redact)
    await caught(client(await refusedUrl()))
    expect(await texts()).toEqual(twice("ECONNREFUSED"))
  })
})

it("causes that form a circle or throw, and a code that is a sentence, give no clue", async () => {
  const circle: any = {}
  circle.cause = circle
  const throwing = Object.defineProperty({}, "code", { get: () => expect.fail("a getter") })
  for (const cause of [circle, throwing, { code: "no user ann@a.test" }]) {
    const { client, texts } = await watched(breaker, true)
    await Promise.allSettled([client.execute(fails({ cause }))])
    expect(await texts()).toEqual(["Error", "Error"])
  }
})

it("the code outlives the error, of which only the latest are kept", async () => {
  const { client } = await watched(breaker)
  const call = fails({ cause: { code: "EPIPE" } })
  for (let key = 0; key < 40; key++) await Promise.allSettled([client.execute(call, { key: String(key) })])
  expect((await client.circuitBreaker.state({ key: "0" })).lastFailure).toMatchObject({ code: "EPIPE" })
})
