import { onTestFinished } from "vitest"
import { Cause, Duration, Effect, Exit, Fiber, Layer, Scope } from "effect"
import { TestClock } from "effect/testing"
import { Resilience } from "../../src/index.ts"

export const boom = new Error("boom")
export const failing = Effect.fail(boom)
export const ok = Effect.succeed("ok")

export const start = (effect) => Effect.forkChild(effect, { startImmediately: true })

/** Lets everything that is ready run. */
export const settle = Effect.forEach([1, 2, 3, 4], () => Effect.yieldNow, { discard: true })

export const advance = (time) => Effect.andThen(TestClock.adjust(time), settle)

export const now = Effect.clockWith((clock) => clock.currentTimeMillis)

export const pendingSleeps = TestClock.testClockWith((clock) => Effect.succeed(clock.stateUnsafe().sleeps.length))

export const after = (millis, effect = ok) => Effect.andThen(Effect.sleep(Duration.millis(millis)), effect)

/** The result, or a short name for the error: `CircuitOpenError:open`, `TimeoutError`, `boom`. */
export const nameOf = (exit) => {
  if (exit === undefined) return "pending"
  if (Exit.isSuccess(exit)) return exit.value
  if (Cause.hasInterruptsOnly(exit.cause)) return "interrupted"
  const error: any = Cause.squash(exit.cause)
  const name = error?._tag ? [error._tag, error.reason].filter(Boolean).join(":") : (error?.message ?? error)
  return Cause.hasDies(exit.cause) ? `defect:${name}` : name
}

export const outcome = (effect) => Effect.map(Effect.exit(effect), nameOf)
export const peek = (fiber: Fiber.Fiber<unknown, unknown>) => nameOf(fiber.pollUnsafe())
export const times = (count, effect) => Effect.forEach(Array(count).keys(), () => outcome(effect))
export const startMany = (count, make) => Effect.forEach(Array(count).keys(), (index) => start(make(index)))

export const tally = (values) =>
  Object.fromEntries([...Map.groupBy(values, String)].map(([key, all]) => [key, all.length]))

/** Runs a generator with a list of the events that it causes. */
export const listening = (body) => {
  const events: Array<any> = []
  return Resilience.onEvent(
    Effect.gen(() => body(events)),
    (event) => void events.push(event)
  )
}

export const tags = (events, pattern = /./) => events.map((event) => event._tag).filter((tag) => pattern.test(tag))

export const turn = () => new Promise((resolve) => setImmediate(resolve))

/** A TestClock for code that uses promises. */
export const virtualTime = async () => {
  const scope = Scope.makeUnsafe()
  const context = await Effect.runPromise(Layer.buildWithScope(TestClock.layer({ warningDelay: "1 hour" }), scope))
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  const run = Effect.runPromiseWith(context)
  return {
    layer: Layer.succeedContext(context),
    advance: async (time) => {
      await turn()
      await run(advance(time))
    },
    sleep: (millis) => run(Effect.sleep(millis)),
    sleeps: () => run(pendingSleeps)
  }
}

/** Makes a promise's state readable. */
export const watch = (promise) => {
  const seen: any = { state: "pending" }
  promise.then(
    (value) => Object.assign(seen, { state: "fulfilled", value }),
    (error) => Object.assign(seen, { state: "rejected", error })
  )
  return seen
}

export const never = () => new Promise(() => {})

export const caught = (promise) =>
  promise.then(
    (value) => {
      throw new Error(`Expected a rejection, got ${String(value)}`)
    },
    (error) => error
  )

/** Waits for something that happens in real time, such as on a socket. */
export const eventually = async (check, millis = 20_000) => {
  for (const end = Date.now() + millis; ; await new Promise((resolve) => setTimeout(resolve, 10))) {
    try {
      return await check()
    } catch (error) {
      if (Date.now() > end) throw error
    }
  }
}

/** Numbers from 0 to 1, from a seed. */
export const seeded = (seed) => {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1
  const next = () => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) / 2 ** 32
  }
  return Object.assign(next, {
    int: (low, high) => low + Math.floor(next() * (high - low + 1)),
    pick: (items) => items[Math.floor(next() * items.length)]
  })
}
