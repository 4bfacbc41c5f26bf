/** Compiled, never run: see types.test.ts. */
import type { Effect } from "effect"
import { expectTypeOf } from "vitest"
import { Resilience } from "../../src/index.ts"

const client = Resilience.toPromise({ retry: true, balance: true })
declare const names: Array<string>
declare const items: <Item>(item: Item) => AsyncIterable<Item>

expectTypeOf(client.execute(({ key }) => key, { keys: ["eu", "us"] })).toEqualTypeOf<Promise<"eu" | "us">>()
expectTypeOf(client.execute(({ key }) => key, { keys: names })).toEqualTypeOf<Promise<string>>()
expectTypeOf(client.execute(({ key }) => key)).toEqualTypeOf<Promise<string | undefined>>()
expectTypeOf(client.execute(({ key }) => key, { key: "eu" })).toEqualTypeOf<Promise<string | undefined>>()

client.stream(({ key }) => (expectTypeOf(key).toEqualTypeOf<"eu" | "us">(), items(1)), { keys: ["eu", "us"] })
client.stream(({ key }) => (expectTypeOf(key).toEqualTypeOf<"eu" | "us">(), items(1)), {
  keys: ["eu", "us"],
  resume: true
})
client.stream(({ key }) => (expectTypeOf(key).toEqualTypeOf<string | undefined>(), items(1)))

expectTypeOf(Resilience.key).toEqualTypeOf<Effect.Effect<string | undefined>>()

// @ts-expect-error The function does not take every key.
void client.execute(({ key }: { key: "eu" }) => key, { keys: ["eu", "us"] })
// @ts-expect-error Keys are strings.
void client.execute(() => 1, { keys: [1, 2] })
// @ts-expect-error `balance` has no options.
Resilience.toPromise({ balance: { by: "latency" } })
