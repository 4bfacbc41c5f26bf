/**
 * Tests as a user would write them under fake timers. Each runner's file brings its own `advance`, which moves the fake
 * time and lets promises settle. The clients at the top outlive the tests, as those of a module under test do.
 */
import assert from "node:assert/strict"
import { Resilience } from "effect-resilience"

const never = () => new Promise(() => {})
const down = () => Promise.reject(new Error("down"))

const watch = (promise) => {
  const seen = { state: "pending" }
  promise.then(
    () => (seen.state = "ok"),
    (error) => (seen.state = error.name)
  )
  return seen
}

const timed = Resilience.toPromise({ timeout: "30s" })
const paced = Resilience.toPromise({ rateLimit: { limit: 1, per: "10s", maxWait: "1 min" } })
const strict = Resilience.toPromise({ rateLimit: { limit: 1, per: "1 min" } })
const guarded = Resilience.toPromise({ circuitBreaker: { consecutiveFailures: 1, openFor: "1 min" } })

/** These need only `setTimeout` to be fake. */
export const withTimers = {
  "a call that succeeds": async () => assert.equal(await timed.execute(async () => 1), 1),

  "a call that is left hanging": async (advance) => {
    const call = watch(timed.execute(never))
    await advance(1000)
    assert.equal(call.state, "pending")
  },

  "timeouts fire on time": async (advance) => {
    const calls = [watch(timed.execute(never)), watch(timed.execute(never))]
    await advance(29_999)
    assert.deepEqual(calls, [{ state: "pending" }, { state: "pending" }])
    await advance(1)
    assert.deepEqual(calls, [{ state: "TimeoutError" }, { state: "TimeoutError" }])
  },

  "a limiter's waiter starts at its turn": async (advance) => {
    await paced.rateLimiter.reset()
    const [, second] = [1, 2].map(() => watch(paced.execute(() => 1)))
    await advance(9000)
    assert.equal(second.state, "pending")
    await advance(1000)
    await advance(1)
    assert.equal(second.state, "ok")
  }
}

/** These need the time to be fake too. */
export const withTime = {
  ...withTimers,

  "a circuit opens, and closes when its time is up": async (advance) => {
    await guarded.circuitBreaker.reset()
    await guarded.execute(down).catch(() => {})
    await advance(59_999)
    await assert.rejects(
      guarded.execute(() => 1),
      { name: "CircuitOpenError", retryAfterMs: 1 }
    )
    await advance(1)
    assert.equal(await guarded.execute(() => 1), 1)
  },

  "time that passes before the first call counts": async (advance) => {
    await advance(60_000)
    assert.equal(await strict.execute(() => 1), 1)
  },

  "a free permit is handed on with no time passing": async () => {
    const client = Resilience.toPromise({ bulkhead: { concurrency: 1, queue: 1 } })
    assert.deepEqual(await Promise.all([client.execute(async () => 1), client.execute(async () => 2)]), [1, 2])
  },

  "a cache entry expires": async (advance) => {
    const client = Resilience.toPromise({ cache: { ttl: "1 min" } })
    let loads = 0
    const load = () => client.execute(() => ++loads, { cacheKey: "k" })
    await load()
    await advance(59_999)
    assert.equal(await load(), 1)
    await advance(1)
    assert.equal(await load(), 2)
  }
}

/** Each scenario follows each other one, and itself. */
export const inEveryOrder = (scenarios) =>
  Object.entries(scenarios).flatMap((first) => Object.entries(scenarios).flatMap((second) => [first, second]))

/** For the end, under real timers. */
export const realTimeGoesOn = async () => {
  await assert.rejects(Resilience.toPromise({ timeout: 5 }).execute(never), { name: "TimeoutError" })
  const client = Resilience.toPromise({ circuitBreaker: { consecutiveFailures: 1, openFor: 5 } })
  await client.execute(down).catch(() => {})
  await new Promise((resolve) => setTimeout(resolve, 20))
  assert.equal(await client.execute(() => 1), 1)
}
