import { expect, it } from "@effect/vitest"
import { Effect, Scheduler } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, after, boom, failing, never, now, peek, start, tags, times } from "../../../support/index.ts"
import { scenario } from "../../../support/scenario.ts"

const byAttempt = (...effects) => Effect.flatMap(Resilience.attempt, (n) => effects[n - 1])

scenario("first tries earn a budget its hedges", function* () {
  const policy = Resilience.standard({ hedge: { delay: 100, budget: { ratio: 0.5, minimum: 0 } } })
  const winners: Array<unknown> = []
  for (let call = 0; call < 4; call++) {
    const fiber = yield* start(policy(byAttempt(after(200, Effect.succeed("first")), Effect.succeed("hedge"))))
    yield* advance(200)
    winners.push(peek(fiber))
  }
  expect(winners).toEqual(["first", "hedge", "first", "hedge"])
})

scenario("the delay starts again when a failure has started a try", function* () {
  const tries = byAttempt(after(50, failing), Effect.never, now)
  const fiber = yield* start(Resilience.hedge(tries, { delay: 100, hedges: 2 }))
  yield* advance(1000)
  expect(peek(fiber)).toBe(150)
})

scenario("quick errors do not shorten a quantile delay, even if they are answers", function* () {
  const policy = Resilience.standard({ hedge: { delay: "p50", initialDelay: 500, when: () => false } })
  yield* times(30, policy(failing))
  const fiber = yield* start(policy(byAttempt(Effect.never, now)))
  yield* advance(1000)
  expect(peek(fiber)).toBe(500)
})

scenario("a hedge that is due does not start if the answer comes while the caller's fiber yields", function* (events) {
  let yielding
  const tasks: Array<() => void> = []
  const scheduler = new Scheduler.MixedScheduler("async", (task) => (tasks.push(task), () => {}))
  scheduler.shouldYield = (fiber) => fiber === yielding
  const hedged = Resilience.hedge(byAttempt(after(150), Effect.never), { delay: 100 })
  const caller = yield* start(Effect.provideService(hedged, Scheduler.Scheduler, scheduler))
  yielding = caller
  yield* advance(150)
  yielding = undefined
  for (const task of tasks) task()
  expect([peek(caller), tags(events, /Hedge/)]).toEqual(["ok", []])
})

it.each(["abort", "dispose"])(
  "a hedge does not start if a listener that hears of it stops the call by %s",
  async (how) => {
    const { promise: stopped, resolve: done } = Promise.withResolvers<unknown>()
    const caller = new AbortController()
    const client = Resilience.toPromise({ hedge: { delay: 1 }, timeout: "1h" })
    client.onEvent(
      ({ _tag }) => _tag === "HedgeStarted" && done(how === "abort" ? caller.abort(boom) : client.dispose())
    )
    const attempts: Array<number> = []
    const call = client.execute(({ attempt }) => (attempts.push(attempt), never()), { signal: caller.signal })
    await expect(call).rejects.toThrow(how === "abort" ? boom : "disposed")
    await stopped
    expect(attempts).toEqual([1])
  }
)
