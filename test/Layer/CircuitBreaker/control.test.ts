import { readFileSync } from "node:fs"
import { describe, expect } from "@effect/vitest"
import { Effect, Exit, Scope } from "effect"
import { TestClock } from "effect/testing"
import { CircuitBreaker } from "../../../src/index.ts"
import { advance, failing, ok, outcome, times } from "../../support/index.ts"
import { once, scenario } from "./support.ts"

describe("control", () => {
  scenario("it stays isolated until the last holder lets go", once, function* ({ breaker, call, tag }) {
    const scopes = [yield* Scope.make(), yield* Scope.make()]
    for (const scope of scopes) yield* Scope.provide(breaker.isolate(), scope)
    yield* Scope.close(scopes[0]!, Exit.void)
    yield* breaker.reset()
    expect(yield* outcome(call(ok))).toBe("CircuitOpenError:isolated")
    yield* Scope.close(scopes[1]!, Exit.void)
    expect(yield* tag).toBe("Closed")
  })

  scenario("open and reset", once, function* ({ breaker, call, tag }) {
    yield* breaker.open({ openFor: "Infinity" })
    yield* advance("400 days")
    expect((yield* Effect.flip(call(ok))).retryAfterMs).toBeUndefined()
    yield* breaker.reset()
    expect(yield* tag).toBe("Closed")
  })

  scenario(
    "past maxKeys, closed circuits make room and open ones do not",
    { ...once, maxKeys: 2 },
    function* ({ call }) {
      for (const key of ["a", "b", "c"]) yield* call(ok, { key })
      for (const key of ["d", "e"]) yield* outcome(call(failing, { key }))
      expect(yield* Effect.forEach(["d", "e", "f"], (key) => outcome(call(ok, { key })))).toEqual([
        "CircuitOpenError:open",
        "CircuitOpenError:open",
        "CircuitOpenError:too-many-keys"
      ])
      yield* advance("6 minutes")
      expect(yield* call(ok, { key: "f" })).toBe("ok")
    }
  )

  scenario(
    "reconfigure keeps the counts, and bad options change nothing",
    { failureCount: 5 },
    function* ({ breaker, call, tag }) {
      yield* times(2, call(failing))
      expect(yield* outcome(breaker.reconfigure({ failureCount: 1, probes: 0 }))).toBe("InvalidOptionsError")
      yield* breaker.reconfigure({ failureCount: 4, windowCalls: 10 })
      yield* times(1, call(failing))
      expect(yield* tag).toBe("Closed")
      yield* times(1, call(failing))
      expect(yield* tag).toBe("Open")
    }
  )

  scenario(
    "a snapshot survives JSON, and time since then counts",
    { ...once, overrides: { b: { consecutiveFailures: 9 } } },
    function* ({ breaker, call }) {
      yield* times(1, call(failing, { key: "k" }))
      yield* times(2, call(failing, { name: "b" }))
      const snapshot = JSON.parse(JSON.stringify(yield* breaker.snapshot()))
      yield* advance(2000)
      const fresh = yield* CircuitBreaker.make()
      expect((yield* Effect.flip(fresh.restore({ ...snapshot, version: 2 }))).option).toBe("snapshot.version")
      yield* fresh.restore(snapshot)
      expect(yield* fresh.state({ key: "k" })).toMatchObject({ _tag: "Open", retryAfterMs: 3000 })
      expect(yield* fresh.state({ name: "b" })).toMatchObject({ _tag: "Closed", failures: 2, consecutiveFailures: 2 })
    }
  )

  scenario("a stored version 1 snapshot opens whole", {}, function* ({ breaker }) {
    const stored = JSON.parse(readFileSync(new URL("../../fixtures/snapshot-v1.json", import.meta.url), "utf8"))
    yield* TestClock.setTime(stored.savedAt)
    yield* breaker.restore(stored)
    expect(yield* breaker.snapshot()).toEqual(stored)
  })
})
