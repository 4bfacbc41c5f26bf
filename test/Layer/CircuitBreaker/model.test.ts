import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { TestClock } from "effect/testing"
import { CircuitBreaker } from "../../../src/index.ts"
import { ok, peek, seeded, start } from "../../support/index.ts"

it.effect("it agrees with a plain model on random histories", () =>
  Effect.gen(function* () {
    for (let seed = 0; seed < 60; seed++) {
      const random = seeded(seed)
      const probes = random.int(1, 3)
      const byTime = random() < 0.5
      const rules = {
        consecutiveFailures: random.int(2, 6),
        failureRate: random.pick([0.4, 0.7, 1]),
        minimumCalls: random.int(1, 5),
        failureCount: random.int(3, 6),
        probes,
        successThreshold: random.int(1, probes)
      }
      const breaker = yield* CircuitBreaker.make({
        ...rules,
        openFor: 300,
        ...(byTime ? { window: 2000 } : { windowCalls: 6 })
      })
      const model = {
        state: "Closed",
        era: 0,
        until: 0,
        log: [] as Array<{ at: number; failed: boolean }>,
        admitted: 0,
        good: 0,
        bad: 0
      }
      const enter = (state, time) =>
        Object.assign(model, { state, era: model.era + 1, until: time + 300, log: [], admitted: 0, good: 0, bad: 0 })
      const running: Array<any> = []
      let time = 0
      for (let step = 0; step < 150; step++) {
        const action = random()
        if (action < 0.15) {
          const jump = 100 * random.int(1, 8)
          time += jump
          yield* TestClock.adjust(jump)
        } else if (action < 0.6) {
          const call: any = { era: model.era }
          const fiber = yield* start(
            breaker.protect(
              Effect.callback((resume) => void (call.end = resume)),
              { when: (error) => error !== "ignored" }
            )
          )
          const admits = model.state === "Closed" || (model.state === "HalfOpen" && model.admitted < probes)
          expect(peek(fiber) === "pending", `seed ${seed}, step ${step}`).toBe(admits)
          if (admits) model.admitted++
          if (admits) running.push(call)
        } else if (running.length > 0) {
          const [call] = running.splice(random.int(0, running.length - 1), 1)
          const result = random.pick(["good", "good", "bad", "bad", "ignored"])
          call.end(result === "good" ? ok : Effect.fail(result))
          if (call.era === model.era && model.state === "HalfOpen") {
            model[result === "bad" ? "bad" : "good"]++
            if (model.good >= rules.successThreshold) enter("Closed", time)
            else if (probes - model.bad < rules.successThreshold) enter("Open", time)
          } else if (call.era === model.era && result !== "ignored") {
            model.log.push({ at: time, failed: result === "bad" })
            const window = byTime ? model.log.filter(({ at }) => at > time - 2000) : model.log.slice(-6)
            const failures = window.filter(({ failed }) => failed).length
            const inARow = model.log.length - 1 - model.log.findLastIndex(({ failed }) => !failed)
            const byRate = window.length >= rules.minimumCalls && failures / window.length >= rules.failureRate
            if (inARow >= rules.consecutiveFailures || failures >= rules.failureCount || byRate) enter("Open", time)
          }
        }
        if (model.state === "Open" && time >= model.until) enter("HalfOpen", time)
        expect((yield* breaker.state())._tag, `seed ${seed}, step ${step}`).toBe(model.state)
      }
    }
  })
)
