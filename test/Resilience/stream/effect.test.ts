import { expect, it } from "@effect/vitest"
import { Effect, Fiber, Stream } from "effect"
import { Resilience } from "../../../src/index.ts"
import { advance, boom, outcome, peek, pendingSleeps, start } from "../../support/index.ts"

const scenario = (name, body) => it.effect(name, () => Effect.gen(body) as any)
const immediate = { backoff: { type: "immediate" } } as const
const standard = (spec): any => Resilience.standard(spec)
const stream: any = Resilience.stream

const play = (...steps): any =>
  Stream.flatMap(Stream.fromIterable(steps), (step): any =>
    step instanceof Error
      ? Stream.fail(step)
      : typeof step === "number"
        ? Stream.drain(Stream.fromEffect(Effect.sleep(step)))
        : Stream.make(step)
  )

const byAttempt = (...tries) => Stream.unwrap(Effect.map(Resilience.attempt, (attempt) => play(...tries[attempt - 1])))

const drain = (self) =>
  Effect.suspend(() => {
    const items: Array<unknown> = []
    const read = Stream.runForEach(self, (item) => Effect.sync(() => items.push(item)))
    return Effect.map(outcome(read), (end) => (end === undefined ? items : [...items, `!${end}`]))
  })

scenario("it holds its permit until it ends, in both call forms, and can be run again", function* () {
  const policy = standard({ bulkhead: { concurrency: 1 }, timeout: 50 })
  const slow = stream(play("a", 100, "b"), policy)
  const first = yield* start(drain(slow))
  yield* advance(50)
  expect(yield* drain(play("c").pipe(stream(policy)))).toEqual(["!BulkheadFullError:full"])
  yield* advance(50)
  const again = yield* start(drain(slow))
  yield* advance(100)
  expect([peek(first), peek(again), yield* pendingSleeps]).toEqual([["a", "b"], ["a", "b"], 0])
})

scenario("a reader that stops or is interrupted closes the source, and only the first is a success", function* () {
  const policy = standard({ bulkhead: { concurrency: 1 }, circuitBreaker: true })
  let closed = 0
  const endless = stream(
    Stream.ensuring(
      play("a", 1e9),
      Effect.sync(() => closed++)
    ),
    policy,
    { idleTimeout: "1h" }
  )
  yield* drain(Stream.take(endless, 1))
  const reader = yield* start(drain(endless))
  yield* advance(1)
  yield* Fiber.interrupt(reader)
  expect([closed, yield* pendingSleeps]).toEqual([2, 0])
  expect([yield* policy.bulkhead.state(), yield* policy.circuitBreaker.state()]).toMatchObject([
    { running: 0 },
    { calls: 1 }
  ])
})

scenario("it is read only as far as the reader asks", function* () {
  let pulled = 0
  yield* drain(Stream.take(stream(Stream.fromEffectRepeat(Effect.sync(() => ++pulled)), standard({ retry: true })), 3))
  expect(pulled).toBe(3)
})

scenario("retry and fallback apply until the first item, under a spec or a pipeline", function* () {
  const fallback = () => Stream.make("x", "y")
  const pipeline = Resilience.pipeline(Resilience.retry({ ...immediate, retries: 1 }), Resilience.fallback(fallback))
  for (const policy of [standard({ retry: { ...immediate, retries: 1 }, fallback }), pipeline]) {
    const run = (...tries) => drain(stream(byAttempt(...tries), policy))
    expect([yield* run([boom], ["a"]), yield* run([boom], [boom]), yield* run(["a", boom], ["a"])]).toEqual([
      ["a"],
      ["x", "y"],
      ["a", "!boom"]
    ])
  }
})

scenario("a policy of the user's own cannot repeat or replace what was delivered", function* () {
  const own = (self) =>
    self.pipe(
      Effect.retry({ times: 2 }),
      Effect.orElseSucceed(() => "x")
    )
  expect(yield* drain(stream(play("a", boom), own))).toEqual(["a", "!boom"])
})

scenario("resume goes on from the last item, after a silence too", function* () {
  const rest = { b: play("c", 1e9), c: play("d") }
  const options = { idleTimeout: 100, resume: (last) => rest[last] }
  const reader = yield* start(
    drain(stream(Stream.concat(Stream.make("a", "b"), play(boom)), standard({ retry: immediate }), options))
  )
  yield* advance(1)
  yield* advance(200)
  expect(peek(reader)).toEqual(["a", "b", "c", "d"])
})

scenario("a long stream that never waits overflows no stack", function* () {
  const many = Stream.rechunk(Stream.range(1, 20_000), 1)
  expect(yield* Stream.runCount(stream(many, standard({ timeout: "1s" }))) as any).toBe(20_000)
})
