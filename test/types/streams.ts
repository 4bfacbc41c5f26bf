/** Compiled, never run: see types.test.ts. */
import { type Cause, type Effect, Stream } from "effect"
import { expectTypeOf } from "vitest"
import { type BulkheadFullError, type CircuitBreaker, type CircuitOpenError, Resilience } from "../../src/index.ts"

declare const source: Stream.Stream<number, "own">
declare const call: Effect.Effect<number, "own">

const limited = Resilience.standard({ bulkhead: { concurrency: 1 } })
const replaced = Resilience.standard({ fallback: () => Stream.make("text") })

expectTypeOf(Resilience.stream(source, limited)).toEqualTypeOf<Stream.Stream<number, "own" | BulkheadFullError>>()
expectTypeOf(source.pipe(Resilience.stream(limited, { idleTimeout: "1s" }))).toEqualTypeOf<
  Stream.Stream<number, "own" | BulkheadFullError | Cause.TimeoutError>
>()
expectTypeOf(Resilience.stream(source, replaced)).toEqualTypeOf<Stream.Stream<number | "text", "own">>()
expectTypeOf(Resilience.stream(source, Resilience.circuitBreaker())).toEqualTypeOf<
  Stream.Stream<number, "own" | CircuitOpenError, CircuitBreaker>
>()
expectTypeOf(Resilience.stream(source, limited, { resume: (last) => Stream.fail(last) })).toEqualTypeOf<
  Stream.Stream<number, "own" | BulkheadFullError | number>
>()
// @ts-expect-error An unknown option.
Resilience.stream(source, limited, { idleTimeuot: "1s" })

expectTypeOf(limited(call, { key: "k" })).toEqualTypeOf<Effect.Effect<number, "own" | BulkheadFullError>>()
expectTypeOf(limited(call, { timeout: "1s" })).toEqualTypeOf<
  Effect.Effect<number, "own" | BulkheadFullError | Cause.TimeoutError>
>()

const client = Resilience.toPromise({ fallback: () => ["text"] })
const numbers = async function* (): AsyncGenerator<number> {
  yield 1
}
expectTypeOf(client.stream(numbers)).toExtend<AsyncIterable<number | string>>()
expectTypeOf(client.stream(({ attempt }) => (attempt > 1 ? numbers() : Promise.resolve(numbers())))).toExtend<
  AsyncIterable<number | string>
>()
expectTypeOf(client.wrap(numbers)()).toExtend<AsyncIterable<number | string>>()
expectTypeOf(client.wrap(async () => 1)()).toEqualTypeOf<Promise<number | Array<string>>>()
