/** What `balance` does for five replicas under seeded traffic. */
import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Resilience } from "../../../../src/index.ts"
import { after, failing, listening, now, seeded } from "../../../support/index.ts"
import { servedShare, traffic } from "../../../support/traffic.ts"

const keys = ["a", "b", "c", "d", "e"]
const SEEDS = [1, 2, 3]
const WARM_MS = 5000

const specs = {
  "a hedge at p95": { hedge: { delay: "p95", initialDelay: 200 }, retry: true, timeout: "1s" },
  "retry and timeout": { retry: true, timeout: "1s" }
}

/** Each gives a try's answer from the time that a healthy replica would take. */
const well = (millis) => after(millis)
const faults = {
  slow: (millis) => after(10 * millis),
  hung: () => Effect.never,
  "failing fast": () => after(1, failing)
}

/** Latency is log-normal, with a median of 50 ms. Its p99 is 100 ms at a `spread` of 0.3, and 510 ms at 1. */
const latencyOf = (random, spread) =>
  Math.ceil(50 * Math.exp(spread * Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random())))

/** `replica(key, at)` says how a replica behaves at a time. The figures leave out the calls of the first `WARM_MS`. */
const run = ({ balance = true, perSecond, seconds, seed, spec, spread = 0.3 }: any, replica: any = () => well) =>
  listening(function* (events) {
    const policy: any = Resilience.standard({ ...spec, balance })
    const [random, begin] = [seeded(seed + 100), yield* now]
    const tries: Array<{ at: number; key: string }> = []
    const latencies: Array<number> = []
    const all = yield* traffic({ perSecond, seconds: seconds + WARM_MS / 1000, seed }, (_, start) => {
      const at = start - WARM_MS
      const send = Effect.flatMap(Resilience.key, (key) => {
        if (at >= 0) tries.push({ at, key: key! })
        return (at < 0 ? well : replica(key, at))(latencyOf(random, spread), random)
      })
      const note = Effect.map(now, (end) => at >= 0 && latencies.push(end - begin - start))
      return Effect.ensuring(policy(send, { keys }), note)
    })
    const calls = all.filter(({ at }) => at >= WARM_MS)
    let [out, mostOut] = [0, 0]
    for (const { _tag } of events) mostOut = Math.max(mostOut, (out += { KeyEjected: 1, KeyRestored: -1 }[_tag] ?? 0))
    const shareOf = (key, from = 0) =>
      tries.filter((each) => each.key === key && each.at >= from).length /
      calls.filter(({ at }) => at >= WARM_MS + from).length
    const p99 = latencies.sort((a, b) => a - b)[Math.floor(latencies.length * 0.99)]
    return { served: servedShare(calls), p99, load: tries.length / calls.length, shareOf, mostOut }
  }) as Effect.Effect<any>

const only =
  (bad, fault, until = Infinity) =>
  (key, at) =>
    key === bad && at < until ? fault : well

const cases = Object.entries(specs).flatMap(([name, spec]) => [
  { name, spec, perSecond: 10, seconds: 150 },
  { name, spec, perSecond: 200, seconds: 10 }
])

describe.each(cases)("with $name, at $perSecond calls a second", (load) => {
  it.effect.each(SEEDS)("one bad replica of five costs little; seed %i", (seed) =>
    Effect.gen(function* () {
      const healthy = yield* run({ ...load, seed })
      for (const [name, fault] of Object.entries(faults)) {
        const bad = keys[seed - 1]
        const got = yield* run({ ...load, seed }, only(bad, fault))
        expect.soft(got.served, `${name}: served`).toBeGreaterThanOrEqual(0.999)
        expect.soft(got.p99 / healthy.p99, `${name}: p99`).toBeLessThanOrEqual(1.5)
        expect.soft(got.shareOf(bad), `${name}: share`).toBeLessThanOrEqual(0.025)
        expect.soft(got.load / healthy.load, `${name}: traffic`).toBeLessThanOrEqual(1.06)
      }
    })
  )

  // After 18 s, trials are as far apart as they get. The share is that of the next 10 s, which at a low rate is noisy.
  it.effect.each(Object.keys(faults))("a replica that was %s has its share back within 30 s", (name) =>
    Effect.gen(function* () {
      const seeds = load.perSecond === 10 ? [1, 2, 3, 4, 5, 6] : [1]
      const runs = yield* Effect.forEach(seeds, (seed) =>
        run({ ...load, seconds: 62, seed }, only("a", faults[name], 22_000))
      )
      const share = runs.reduce((sum, got) => sum + got.shareOf("a", 52_000), 0) / runs.length
      expect(share).toBeGreaterThan(0.15)
    })
  )

  it.effect.each([0.3, 1])("a healthy fleet does as well as its first replica alone; spread %d", (spread) =>
    Effect.gen(function* () {
      const options = { ...load, seed: 4, spread }
      const [plain, got] = [yield* run({ ...options, balance: false }), yield* run(options)]
      const shares = keys.map((key) => got.shareOf(key))
      expect.soft(got.served).toBe(1)
      expect.soft(got.p99 / plain.p99).toBeLessThan(1.2)
      expect.soft(got.load / plain.load).toBeLessThan(1.03)
      expect.soft(Math.min(...shares)).toBeGreaterThan(0.12)
    })
  )

  it.effect.each(Object.keys(faults))("at most two are ejected as all five become %s in turn", (name) =>
    Effect.gen(function* () {
      const step = 300_000 / load.perSecond
      const replica = (key, at) => (at >= keys.indexOf(key) * step ? faults[name] : well)
      const got = yield* run({ ...load, seconds: (6 * step) / 1000, seed: 5 }, replica)
      expect(got.mostOut).toBeOneOf([1, 2])
    })
  )

  const shared = {
    ...faults,
    "failing three times in ten": (millis, random) => (random() < 0.3 ? after(1, failing) : well(millis))
  }
  it.effect.each(Object.keys(shared))("a fault that all five share makes no outliers: %s", (name) =>
    Effect.gen(function* () {
      const got = yield* run({ ...load, seconds: 1000 / load.perSecond, seed: 6 }, () => shared[name])
      // Where tries fail at random, one key may have a bad run before the others have a record.
      expect(got.mostOut).toBeLessThanOrEqual(name in faults ? 0 : 1)
    })
  )
})
