import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Resilience } from "../../../src/index.ts"
import { advance, after, boom, caught, failing, never, peek, start, virtualTime, watch } from "../../support/index.ts"
import { scenario } from "../../support/scenario.ts"
import { only } from "../../support/stage.ts"

const timeLeft = ({ timeLeftMs }) => timeLeftMs

for (const [given, name] of [
  [100, "default"],
  [{ duration: 100 }, "default"],
  [{ duration: 100, name: "users" }, "users"]
] as const) {
  scenario(`${JSON.stringify(given)} labels its event and its error "${name}"`, function* (events) {
    const call = yield* start(Effect.flip(Resilience.timeout(Effect.never, given)))
    yield* advance(100)
    expect(peek(call).message).toMatch(new RegExp(`"${name}".* 100 ms`))
    expect(peek(call)).not.toHaveProperty("cause")
    expect(only(events, "TimedOut")).toMatchObject([{ name, timeoutMs: 100 }])
  })
}

scenario("its cause is the last failed try's error, which is not enumerable and can be replaced", function* () {
  const tries = Effect.flatMap(Resilience.attempt, (attempt) => (attempt === 1 ? failing : Effect.never))
  const policy = Resilience.standard({ totalTimeout: 100, retry: { backoff: { type: "constant", delay: 10 } } })
  const call = yield* start(Effect.flip(policy(tries)))
  yield* advance(100)
  expect(Object.getOwnPropertyDescriptor(peek(call), "cause")).toEqual(
    Object.getOwnPropertyDescriptor(new Error("", { cause: boom }), "cause")
  )
})

it.each<any>([
  [() => Resilience.timeout({ name: "users" } as any), /timeout\.duration.*how long/],
  [() => Resilience.timeout({ cooperative: true } as any), /timeout\.duration/],
  [() => Resilience.timeout(0), /option timeout/],
  [() => Resilience.standard({ totalTimeout: { cooperative: true } as any }), /totalTimeout\.duration/],
  [() => Resilience.standard({ timeout: 101, totalTimeout: 100 }), /at most totalTimeout \(100 ms\)/],
  [() => Resilience.standard({ timeout: 101, totalTimeout: { duration: 100 } }), /at most totalTimeout/]
])("refuses bad options: %#", (make, message) => expect(make).toThrow(message))

it.each<any>([
  [{ timeout: 100, totalTimeout: 100 }, {}, 100],
  [{ timeout: "Infinity", totalTimeout: 100 }, {}, 100],
  [{ timeout: 100, totalTimeout: false }, {}, 100],
  [{ timeout: "off" }, {}, Infinity],
  [{ timeout: 100 }, { timeout: 300 }, 300],
  [{ timeout: 100 }, { timeout: false }, Infinity],
  [{ timeout: 100 }, { totalTimeout: 50 }, 50],
  [{ totalTimeout: 100 }, { totalTimeout: 300 }, 300],
  [{ totalTimeout: 100 }, { totalTimeout: false }, Infinity],
  [{ totalTimeout: 100 }, { timeout: 50 }, 50]
])("under %j, a call with %j has %d ms", async (spec, call, expected) => {
  const { layer } = await virtualTime()
  expect(await Resilience.toPromise(spec, { layer }).execute(timeLeft, call)).toBe(expected)
})

it.each<any>([
  [{}, 100],
  [{ timeout: false }, 100],
  [{ timeout: 300 }, 100],
  [{ timeout: 50 }, 50],
  [{ totalTimeout: 50 }, 50]
])("under a policy with a timeout of 100 ms, a call with %j has %d ms", async (call, expected) => {
  const { layer } = await virtualTime()
  expect(await Resilience.toPromise(Resilience.timeout(100), { layer }).execute(timeLeft, call)).toBe(expected)
})

it.each([
  ["timeout", 3],
  ["totalTimeout", 1]
])("around a retry policy, a call's %s allows %d tries", async (which, expected) => {
  const time = await virtualTime()
  const policy = Resilience.retry({ retries: 2, backoff: { type: "constant", delay: 1 } })
  let tries = 0
  const call = watch(
    Resilience.toPromise(policy, { layer: time.layer }).execute(() => (tries++, never()), { [which]: 50 })
  )
  await time.advance(200)
  await time.advance(0)
  expect([call.error._tag, tries]).toEqual(["TimeoutError", expected])
})

it("a call's own duration keeps the spec's timeout cooperative", async () => {
  const time = await virtualTime()
  const client = Resilience.toPromise({ timeout: { duration: 100, cooperative: true } }, { layer: time.layer })
  const result = caught(client.execute(() => time.sleep(80), { timeout: 50 }))
  const seen = watch(result)
  await time.advance(79)
  expect(seen.state).toBe("pending")
  await time.advance(1)
  expect((await result)._tag).toBe("TimeoutError")
})

it.each<any>([
  [100, { cooperative: true }, { duration: 100, cooperative: true }],
  [{ duration: 100, cooperative: true }, { duration: 50 }, { duration: 50, cooperative: true }],
  [{ duration: 100 }, 50, { duration: 50, cooperative: false }]
])("a default of %j and a named policy's %j give %j", (given, own, options) => {
  const clients = Resilience.namedClients({ defaults: { timeout: given }, policies: { users: { timeout: own } } })
  expect(clients.get("users").describe()).toMatchObject({ stages: [{ stage: "timeout", options }] })
})

for (const [which, result] of [
  ["timeout", [1, "ok"]],
  ["totalTimeout", "TimeoutError"]
] as const) {
  scenario(`a stream that outlasts its ${which} after the first item gives ${String(result)}`, function* () {
    const source = Stream.concat(Stream.make(1), Stream.fromEffect(after(200)))
    const call = yield* start(Stream.runCollect(Resilience.stream(source, Resilience.standard({ [which]: 100 }))))
    yield* advance(200)
    yield* Fiber.await(call)
    expect(peek(call)).toEqual(result)
  })
}

it("the long form does not wait for the function unless it is cooperative", async () => {
  const { advance, layer } = await virtualTime()
  const call = caught(Resilience.toPromise({ timeout: { duration: 100 } }, { layer }).execute(never))
  await advance(100)
  expect((await call).name).toBe("TimeoutError")
})
