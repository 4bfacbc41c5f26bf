import { Effect } from "effect"
import { expect } from "vitest"
import { makeMemoryStore } from "../../../../src/Store/memory.ts"
import { seeded } from "../../../support/index.ts"
import { algorithms, rule } from "../../support.ts"
import { layerOf, onClock, storeOf } from "../stores.ts"

const near = (value) => expect.closeTo(value, 1)

/**
 * Gives the scripts and the memory store the same operations at the same times, and expects the same answers. Every
 * wait is a whole number of milliseconds, so that rounding decides nothing.
 */
export const expectAlike = async (client, seed, steps) => {
  const random = seeded(seed)
  let now = 1_000_000
  const memory: any = makeMemoryStore({ monotonicTimeNanosUnsafe: () => BigInt(now) * 1_000_000n } as any)
  const scripts = await storeOf(layerOf(onClock(client, () => now)))
  const id = { name: `seed-${seed}`, key: "" }
  const lease = { ...id, stage: "bulkhead" }
  const limits = Array.from({ length: random.int(1, 2) }, (_, index) => {
    const [algorithm, limit] = [algorithms[index === 0 ? seed % 4 : random.int(0, 3)], random.pick([4, 8])]
    return rule(algorithm, limit, random.pick([128, 512]), algorithm === "token-bucket" ? random.int(3, 9) : limit)
  })
  const some = (most, make) => Array.from({ length: random.int(0, most) }, make)
  const turnOf = (calls) => ({ place: random.pick(["a", "b", "c", undefined]), calls, lagMs: random.pick([2, 100]) })
  const cost = () => random.pick([1, 1, 2, 0.5])
  const taken: Array<{ cost: number; takenAt: number }> = []
  let holders = 0
  const holder = () => `h${random.int(Math.max(0, holders - 6), holders)}`
  const operations = [
    () => ["quota", id, limits, { _tag: "Take", cost: cost() }],
    () => ["quota", id, limits, { _tag: "Take", cost: cost() }],
    () => ["quota", id, limits, { _tag: "Check", cost: cost() }],
    () => ["quota", id, limits, { _tag: "Refund", cost: 1, takenAt: 0, ...taken.pop() }],
    () => ["quota", id, limits, random() < 0.8 ? { _tag: "Pause", forMs: random.int(1, 60) } : { _tag: "Reset" }],
    () => ["adjust", id, limits, limits.map(() => random.int(-1, 2)), taken.pop()?.takenAt ?? 0],
    () => {
      const calls = some(5, () => ({ costs: limits.map(cost), patienceMs: random.pick([0, 50, 9000]) }))
      return ["takeTurn", id, limits, turnOf(calls)]
    },
    () => ["acquire", { ...lease, holder: `h${++holders}` }, 3, random.int(1, 600)],
    () => ["acquireTurn", lease, 3, 500, turnOf(some(3, () => [`h${++holders}`, ...some(1, () => `h${++holders}`)]))],
    () => ["renew", { ...lease, holder: holder() }, random.int(1, 600)],
    () => ["release", { ...lease, holder: holder() }]
  ]

  /** Leaves out tokens, and when a sliding window is empty again, which the scripts do not move back for a refund. */
  const view = (reply, number) =>
    typeof reply !== "object"
      ? reply
      : {
          granted: reply.fencingTokens?.length ?? reply.fencingToken !== undefined,
          held: reply.held,
          rivals: reply.rivals,
          ahead: reply.ahead,
          starts: reply.starts?.length ? reply.starts.map((at) => at && number(at)) : undefined,
          times: reply.limits && [reply.now, reply.waitMs, reply.pausedForMs].map((time) => number(time)),
          limits: reply.limits?.map(({ resetAfterMs, used }, index) => [
            number(used),
            limits[index].algorithm === "sliding-window" || number(resetAfterMs)
          ])
        }

  for (let step = 0; step < steps; step++) {
    now += random.pick([0, 0, 1, 8, 32, 32, 128, random() < 0.2 ? 1500 : 64])
    const [name, ...args] = random.pick(operations)()
    const expected: any = Effect.runSync(memory[name](...args))
    const what = `seed ${seed}, step ${step} at ${now}: ${name} ${JSON.stringify(args)}`
    expect(view(await scripts[name](...args), Number), what).toEqual(view(expected, near))
    if (args[2]?._tag === "Take" && expected.waitMs === 0) taken.push({ cost: args[2].cost, takenAt: now })
  }
}
