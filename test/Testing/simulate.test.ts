import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { CircuitBreakerLayer, Resilience } from "../../src/index.ts"
import { chart, simulate } from "../../src/Testing/index.ts"
import { caught } from "../support/index.ts"

const mean = (intervals, of) => intervals.reduce((sum, each) => sum + of(each), 0) / intervals.length

describe("simulate", () => {
  const busy = {
    duration: "5s",
    arrivalRate: 300,
    dependency: { workers: 4, sigma: 0.5, errorRate: "10%" },
    policy: { retry: true, timeout: 30, hedge: { delay: "p90" } }
  } as const

  it("the same seed gives the same report, and another seed another", async () => {
    expect(await simulate({ ...busy, seed: 1 })).toEqual(await simulate({ ...busy, seed: 1 }))
    expect(await simulate({ ...busy, seed: 2 })).not.toEqual(await simulate({ ...busy, seed: 1 }))
  })

  it("its model agrees with queueing theory", async () => {
    // In an M/D/1 queue at 40% load, 60% of calls do not wait at all.
    const { total } = await simulate({ duration: "400s", arrivalRate: 40, dependency: { workers: 1, latency: 10 } })
    expect([total.goodput, total.latencyMs!.p50]).toEqual([expect.closeTo(40, -0.4), expect.closeTo(10, 5)])
    // Erlang's loss formula for 2 workers and a load of 2 gives 0.4, whatever the latency's distribution.
    const loss = (
      await simulate({ duration: "100s", arrivalRate: 200, dependency: { workers: 2, queue: 0, sigma: 0.8 } })
    ).total
    expect(loss.failed / loss.offered).toBeCloseTo(0.4, 1.5)
  })

  it("takes combinators with their layer, follows changes, and accounts for every call", async () => {
    const policy = Resilience.pipeline(
      Resilience.timeout(100),
      Resilience.circuitBreaker(),
      Resilience.fallback(async () => "stale")
    )
    const { intervals, total } = await simulate({
      policy,
      layer: CircuitBreakerLayer({ consecutiveFailures: 5, openFor: "1s" }),
      duration: "12s",
      arrivalRate: 100,
      changes: [
        { at: "3s", outage: "hung" },
        { at: "6s", outage: "none" },
        { at: "10s", arrivalRate: 0 }
      ]
    })
    expect([2, 4, 9].map((second) => intervals[second]!.circuit)).toEqual(["Closed", "Open", "Closed"])
    expect([
      total.succeeded + total.substituted,
      total.unfinished,
      intervals[4]!.goodput,
      intervals[11]!.offered
    ]).toEqual([total.offered, 0, 0, 0])
  })

  it("leaves a standard policy's own state alone, counts calls that never end, and reports faults", async () => {
    const policy = Resilience.standard({ circuitBreaker: { consecutiveFailures: 1, openFor: "1h" } })
    const short = { duration: "1s", arrivalRate: 50 }
    expect((await simulate({ ...short, policy, dependency: { outage: "down" } })).total.circuitOpenings).toBe(1)
    expect(await Resilience.toPromise(policy).execute(() => "closed")).toBe("closed")
    const { total } = await simulate({ ...short, dependency: { outage: "hung" } })
    expect(total.unfinished).toBe(total.offered)
    expect((await caught(simulate({ ...short, policy: Resilience.bulkhead() as any }))).message).toContain("Bulkhead")
    expect((await caught(simulate({ ...short, dependency: { worker: 1 } as any }))).message).toContain(
      'Did you mean "workers"'
    )
  })

  it("gives each client its own state, part of the traffic, start and clock", async () => {
    const skews = new Set()
    const noting = (call) =>
      Effect.andThen(
        Effect.clockWith((clock) =>
          Effect.sync(() =>
            skews.add(Math.round(clock.currentTimeMillisUnsafe() - Number(clock.monotonicTimeNanosUnsafe()) / 1e6))
          )
        ),
        call
      )
    const { byClient, intervals } = await simulate({
      policy: { rateLimit: { limit: 10, per: "1s", algorithm: "sliding-window" } },
      duration: "10s",
      arrivalRate: 600,
      clients: [{}, { startAt: "5s" }, { weight: 4, clockSkew: "-150ms", policy: noting as any }]
    })
    expect(byClient.map(({ offered }) => Math.round(offered / 500))).toEqual([2, 1, 8])
    expect(byClient.map(({ succeeded }) => succeeded)).toEqual([100, 50, byClient[2]!.offered])
    expect(byClient[0]!.share).toBe(100 / (150 + byClient[2]!.offered))
    expect([intervals[2]!.succeededByClient[1], [...skews]]).toEqual([0, [-150]])
  })

  it("makes bursts, and refuses calls past a quota with the time to the next period", async () => {
    const waits = new Set()
    const { total } = await simulate({
      policy: { retry: { when: (error: any) => (waits.add(error.retryAfterMs), false) } },
      duration: 1000,
      arrivalRate: 0,
      clients: 2,
      bursts: { size: 10, every: 400 },
      dependency: { quota: { limit: 25, per: 500 } }
    })
    expect([total.offered, total.succeeded, [...waits]]).toEqual([60, 45, [100]])
  })

  it.each([
    ["shares its cores", { cores: 2 }, 40],
    ["loses throughput to contention", { cores: 2, contention: 0.5 }, 160],
    ["has enough cores", { cores: 8, contention: 0.5 }, 10]
  ])("a server that %s", async (_, dependency, millis) => {
    const { total } = await simulate({ duration: "1s", arrivalRate: 0, bursts: { size: 8 }, dependency })
    expect([total.latencyMs!.p50, total.latencyMs!.p99]).toEqual([expect.closeTo(millis), expect.closeTo(millis)])
  })

  it("a paused server answers when the pause ends", async () => {
    const changes = [
      { at: 5, outage: "paused" },
      { at: 300, outage: "none" }
    ] as const
    expect(
      (await simulate({ duration: "1s", arrivalRate: 0, bursts: { size: 3 }, changes })).total.latencyMs!.p50
    ).toBe(300)
  })

  it.each<any>([
    [{ clients: [] }, "clients"],
    [{ clients: [{ clockSkew: "-soon" }] }, "clients[0].clockSkew"],
    [{ bursts: { every: "1s" } }, "bursts.size"],
    [{ dependency: { quota: { limit: 1 } } }, "dependency.quota.per"]
  ])("refuses %j", async (more, option) =>
    expect((await caught(simulate({ duration: "1s", arrivalRate: 1, ...more }))).option).toBe(option)
  )

  it("draws a chart in which labels stay text", async () => {
    const svg = chart(
      { "<script>&": await simulate(busy), idle: await simulate({ duration: "2s", arrivalRate: 0 }) },
      { title: '"</title>' }
    )
    expect(svg).toMatch(/^<svg[^]*&#60;script&#62;&#38;[^]*<\/svg>\n$/)
    expect(svg).not.toMatch(/<script|NaN|Infinity|Calls rejected/)
  })
})

describe("an adaptive limit", () => {
  const run = (more) =>
    simulate({
      policy: { timeout: "1s", bulkhead: { concurrency: "adaptive" } },
      deadline: "1s",
      duration: "60s",
      arrivalRate: 1200,
      dependency: { workers: 8, latency: 20, sigma: 0.5 },
      ...more
    })

  it("keeps goodput near capacity, and does not drift up in ten minutes of overload", async () => {
    const { intervals, total } = await run({
      duration: "10 min",
      arrivalRate: 300,
      dependency: { workers: 4, latency: 40, sigma: 0.5 }
    })
    expect(total.goodput).toBeGreaterThan(90)
    expect(mean(intervals.slice(500), (each) => each.limit)).toBeLessThan(10)
  })

  it.each([
    ["capacity halves", { workers: 4 }, 200],
    ["capacity triples", { workers: 24, arrivalRate: 2400 }, 1200],
    ["base latency triples", { latency: 60, workers: 24 }, 400],
    ["base latency falls", { latency: 5, workers: 2 }, 400]
  ])("follows when %s", async (_, change, capacity) => {
    const late = (await run({ changes: [{ at: "20s", ...change }] })).intervals.slice(35)
    expect(mean(late, (each) => each.goodput)).toBeGreaterThan(0.9 * capacity)
    expect(mean(late, (each) => each.limit)).toBeLessThan(2 * change.workers + 4)
  })

  it("makes room for bursts that the dependency can take", async () => {
    const changes = Array.from({ length: 20 }, (_, burst) => [
      { at: 3000 * burst, arrivalRate: 2000 },
      { at: 3000 * burst + 200, arrivalRate: 10 }
    ]).flat()
    const late = (await run({ changes, dependency: { workers: 500, latency: 50, sigma: 0.5 } })).intervals.slice(15)
    expect(mean(late, (each) => each.rejected) / mean(late, (each) => each.offered)).toBeLessThan(0.01)
  })

  it("does not drift up under bursts that overload", async () => {
    const changes = Array.from({ length: 60 }, (_, burst) => [
      { at: 3000 * burst, arrivalRate: 4000 },
      { at: 3000 * burst + 300, arrivalRate: 10 }
    ]).flat()
    const { intervals, total } = await run({
      duration: "3 min",
      changes,
      dependency: { workers: 20, latency: 50, sigma: 0.5 }
    })
    expect([total.timedOut, mean(intervals.slice(120), (each) => each.limit) < 80]).toEqual([0, true])
  })

  it("goes down to 1 in an outage, and comes back", async () => {
    const { intervals } = await run({
      changes: [
        { at: "5s", outage: "hung" },
        { at: "40s", outage: "none" }
      ]
    })
    expect(intervals[39]!.limit).toBe(1)
    expect(mean(intervals.slice(50), (each) => each.goodput)).toBeGreaterThan(360)
  })

  it("finds the limit from refusals, when latency shows nothing", async () => {
    const { intervals } = await run({
      dependency: { workers: 8, latency: 20, queue: 0 },
      policy: { bulkhead: { concurrency: "adaptive", when: () => true } }
    })
    expect(mean(intervals.slice(10), (each) => each.goodput)).toBeGreaterThan(320)
    expect(mean(intervals.slice(10), (each) => each.attempts)).toBeLessThan(1200)
  })

  it("rejects nothing at half of capacity, and serves high priority at three times", async () => {
    expect((await run({ arrivalRate: 200 })).total.rejected).toBe(0)
    const { high } = (await run({ priorities: { high: "10%" } })).byPriority
    expect(high!.succeeded / high!.offered).toBeGreaterThan(0.99)
  })
})

it("a chart's legend wraps, and stays on the canvas", async () => {
  const report = await simulate({ duration: "1s", arrivalRate: 5 })
  const svg = chart(
    Object.fromEntries([1, 2, 3, 4, 5].map((n) => [`a policy with a rather long name, number ${n}`, report]))
  )
  const width = Number(/width="(\d+)"/.exec(svg)![1])
  const labels = [...svg.matchAll(/<text x="([\d.]+)" y="(\d+)" >(a policy[^<]*)/g)]
  expect(labels.map(([, x, , text]) => Number(x) + 6.5 * text!.length < width)).toEqual(Array(5).fill(true))
})
