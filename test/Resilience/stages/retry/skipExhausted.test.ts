/** A retry with `skipExhausted` leaves alone what a retry inside its try has given up on. */
import { describe, expect, it } from "@effect/vitest"
import { Data, Effect } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, after, caught, outcome, start } from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"

const plain = { backoff: { type: "immediate" }, budget: false } as const
const skipping = { ...plain, skipExhausted: true }
const down = () => new Error("down")
const rethrow = (error) => Promise.reject(error)
const throwing = (make) => () => rethrow(make())
const wrapped = (cause) => rethrow(new Error("wrapped", { cause }))

/** One client for each of `retries`, the outermost first. `between` handles an error on its way to the next one out. */
const nest = (retries: Array<object>, { between = rethrow, passes = () => true }: any = {}) => {
  const clients: Array<any> = retries.map((retry) => Resilience.toPromise({ retry }))
  return async (work) => {
    let tries = 0
    const call = (depth, signal?) =>
      clients[depth].execute(
        (context) =>
          depth === clients.length - 1
            ? work(++tries)
            : call(depth + 1, passes(depth) ? context.signal : undefined).catch(between),
        { signal }
      )
    const ending = await call(0).catch((error) => error)
    return { ending, tries }
  }
}
const three = (retry: object = skipping) => [retry, retry, retry]

describe.each([
  ["with the signal", () => true],
  ["without the signal", () => false],
  ["with the signal only from the outermost", (depth) => depth === 0],
  ["with the signal only to the innermost", (depth) => depth === 1]
])("three nested clients, %s,", (_, passes) => {
  const triesOf = async (retries, work: any = throwing(down), between?) =>
    (await nest(retries, { between, passes })(work)).tries

  it.each([
    ["make 64 tries by default", three(plain), 64],
    ["and with false", three({ ...plain, skipExhausted: false }), 64],
    ["make 4 with skipExhausted", three(), 4],
    ["which the innermost does not need", [skipping, skipping, plain], 4],
    ["make 16 if the outermost lacks it", [plain, skipping, skipping], 16],
    ["or the middle one", [skipping, plain, skipping], 16],
    ["make 4 if each collects its errors", three({ ...skipping, collectErrors: true }), 4],
    ["or the middle one has no retries", [skipping, { ...skipping, retries: 0 }, skipping], 4],
    ["or does not choose the error", [skipping, { ...skipping, when: () => false }, skipping], 4]
  ])("%s", async (_, retries, tries) => expect(await triesOf(retries)).toBe(tries))

  it.each([
    ["has no retries", { retries: 0 }],
    ["does not choose the error", { when: () => false }],
    ["leaves it out with unless", { unless: () => true }]
  ])("retry further out if the innermost %s", async (_, own) =>
    expect(await triesOf([skipping, skipping, { ...skipping, retries: 1, ...own }])).toBe(4)
  )

  it("retry a failure that follows an inner retry's success", async () => {
    const [outer, inner] = [skipping, skipping].map((retry) => Resilience.toPromise({ retry }))
    const error = down()
    let tries = 0
    const call = outer!.execute(async ({ signal }) => {
      tries++
      await inner!.execute(({ attempt }) => (attempt === 1 ? rethrow(error) : "ok"), passes(0) ? { signal } : {})
      throw error
    })
    expect([await caught(call), tries]).toEqual([error, 4])
  })

  it("make 4 for a result, and give the last", async () => {
    const call = nest(three({ ...skipping, whenResult: ({ status }) => status === 503 }), { passes })
    expect(await call((number) => ({ status: 503, number }))).toEqual({ ending: { status: 503, number: 4 }, tries: 4 })
  })

  it("make 4 if each wraps the error as a cause", async () =>
    expect(await triesOf(three(), undefined, (error) => wrapped(error).catch(wrapped))).toBe(4))

  it("make 64 if each throws an unrelated error", async () =>
    expect(await triesOf(three(), undefined, throwing(down))).toBe(64))

  it("leave the error untouched", async () => {
    const error = down()
    const before = Object.getOwnPropertyDescriptors(error)
    expect((await nest(three(), { passes })(throwing(() => error))).ending).toBe(error)
    expect(Reflect.ownKeys(error)).toEqual(Reflect.ownKeys(before))
    expect(Object.getOwnPropertyDescriptors(error)).toEqual(before)
  })

  it.each([
    ["a frozen error", () => Object.freeze(down())],
    ["a plain object", () => ({ code: 1 })],
    ["an error that is its own cause", () => ((error) => Object.assign(error, { cause: error }))(down())]
  ])("make 4 for %s", async (_, make) => expect(await triesOf(three(), throwing(make))).toBe(4))

  it("make 4 for each later call that fails with the same object", async () => {
    const [call, error] = [nest(three(), { passes }), down()]
    for (let count = 0; count < 3; count++) expect((await call(throwing(() => error))).tries).toBe(4)
  })

  it("make 4 for each of several calls at once that fail with the same object", async () => {
    const [call, error] = [nest(three(), { passes }), down()]
    const calls = await Promise.all([1, 2, 3].map(() => call(throwing(() => error))))
    expect(calls.map(({ tries }) => tries)).toEqual([4, 4, 4])
  })
})

it.each(["down", 0, null, undefined, Number.NaN])("a thrown %s is recognised only with the signal", async (value) => {
  const work = throwing(() => value)
  expect(await nest(three())(work)).toEqual({ ending: value, tries: 4 })
  expect(await nest(three(), { passes: () => false })(work)).toEqual({ ending: value, tries: 64 })
})

describe("an error object that an unrelated call has given up on", () => {
  it("is retried by a later call", async () => {
    const work = throwing(
      (
        (error) => () =>
          error
      )(down())
    )
    await nest([plain])(work)
    expect((await nest([skipping])(work)).tries).toBe(4)
  })

  it("cannot be told from a nested one, if that ended during the try", async () => {
    const work = throwing(
      (
        (error) => () =>
          error
      )(down())
    )
    const { promise: otherHasEnded, resolve } = Promise.withResolvers()
    const call = nest([skipping])(() => otherHasEnded.then(work))
    resolve(await nest([plain])(work))
    expect((await call).tries).toBe(1)
  })
})

describe("in Effect", () => {
  class Wrapped extends Data.TaggedError("Wrapped")<{ cause: unknown }> {}
  const standard = (retry): any => Resilience.standard({ retry })
  const counted = (effect) => {
    const seen = { tries: 0, work: Effect.suspend(() => (seen.tries++, effect)) }
    return seen
  }
  const same = (effect) => effect
  const fails = Effect.failSync(down)

  for (const [name, retry, effect, between, tries] of [
    ["three nested policies make 64 tries by default", plain, fails, same, 64],
    ["and 4 with skipExhausted", skipping, fails, same, 4],
    ["also for a string", skipping, Effect.fail("down"), same, 4],
    ["for a result", { ...skipping, whenResult: (status) => status === 503 }, Effect.succeed(503), same, 4],
    ["for a cause", skipping, fails, Effect.mapError((cause) => new Wrapped({ cause })), 4],
    ["and across fibers", skipping, fails, (inner) => Effect.all([inner, Effect.void], { concurrency: 2 }), 4],
    ["but not for an unrelated error", skipping, fails, Effect.mapError(down), 64]
  ] as const) {
    scenario(name, function* () {
      const seen = counted(effect)
      yield* outcome([1, 2, 3].reduce((inner) => standard(retry)(between(inner)), seen.work))
      expect(seen.tries).toBe(tries)
    })
  }

  scenario("Resilience.retry takes the option, and each retry reports that it gave up", function* (events) {
    const error = down()
    const seen = counted(Effect.fail(error))
    const call = [1, 2, 3].reduce((inner: any) => Resilience.retry(inner, skipping), seen.work)
    expect(yield* Effect.flip(call)).toBe(error)
    expect(seen.tries).toBe(4)
    expect(events.filter(({ _tag }) => _tag === "RetryGaveUp")).toMatchObject(
      [4, 1, 1].map((attempts) => ({ attempts, error, reason: "exhausted" }))
    )
  })

  scenario("an inner retry that gave up on a long Retry-After is not repeated", function* () {
    const seen = counted(Effect.failSync(() => ({ retryAfterMs: 500 })))
    yield* start(standard(skipping)(standard({ ...plain, maxRetryAfter: 100 })(seen.work)))
    yield* advance(5000)
    expect(seen.tries).toBe(1)
  })

  scenario("what was given up on in one try says nothing of the next", function* () {
    const error = down()
    let tries = 0
    const first = Effect.mapError(standard(plain)(Effect.fail(error)), down)
    yield* outcome(standard(skipping)(Effect.suspend(() => (++tries === 1 ? first : Effect.fail(error)))))
    expect(tries).toBe(4)
  })

  scenario("calls at once through one policy that fail with the same object each get their retries", function* () {
    const [policy, failure] = [standard(skipping), Effect.fail(down())]
    const calls = [counted(after(10, failure)), counted(after(100, failure))]
    for (const { work } of calls) yield* start(policy(work))
    yield* advance(1000)
    expect(calls.map(({ tries }) => tries)).toEqual([4, 4])
  })
})

it("a skipExhausted that is no boolean is refused", () =>
  expect(() => Resilience.standard({ retry: { skipExhausted: "maybe" } } as any)).toThrow(
    "Invalid option retry.skipExhausted"
  ))

scenario("an exhausted failure still moves a call to a key that it has not tried", function* () {
  const inner = Resilience.standard({ retry: { retries: 1 } })
  const outer = Resilience.standard({ retry: { skipExhausted: true, retries: 3 } })
  const keys: Array<unknown> = []
  const work = Effect.flatMap(Resilience.key, (key) => (keys.push(key), inner(Effect.fail("boom"))))
  yield* start(outer(work, { keys: ["a", "b"] }))
  yield* advance(10_000)
  expect(keys).toEqual(["a", "b"])
})
