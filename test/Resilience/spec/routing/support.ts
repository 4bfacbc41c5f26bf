import { Effect } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { advance, now, peek, start } from "../../../support/index.ts"

export const atOnce = { backoff: { type: "immediate" }, budget: false } as const
export const busy = (retryAfterMs) => Effect.fail(Object.assign(new Error("busy"), { retryAfterMs }))

/** A policy in front of replicas. A key does what `replicas` has for it, and by default answers with its name. */
export const fleet = (spec, replicas: Record<string, any> = {}, keys = ["a", "b"]) => {
  const policy: any = Resilience.standard(spec)
  const sent: Array<string> = []
  const send = Effect.gen(function* () {
    const key = (yield* Resilience.key)!
    sent.push(`${key}@${yield* now}`)
    return yield* replicas[key] ?? Effect.succeed(key)
  })
  const call = (options = {}) => policy(send, { keys, ...options })
  /** Makes `count` calls, `gap` ms apart, and gives how each stands after its gap. */
  const calls = (count, gap = 0, options = {}) =>
    Effect.forEach(Array(count).keys(), () =>
      Effect.flatMap(start(call(options)), (fiber: any) => Effect.map(advance(gap), () => peek(fiber)))
    )
  return { call, calls, policy, replicas, sent }
}
