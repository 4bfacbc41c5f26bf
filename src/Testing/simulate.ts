import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type { DurationInput } from "../internal/duration.ts"
import type { AnyFiber } from "../internal/env.ts"
import { spawn } from "../internal/fibers.ts"
import { invalid } from "../internal/invalid.ts"
import * as O from "../internal/options.ts"
import { errorOf, isRejection, isTimeout } from "../internal/outcome.ts"
import { priorities, type Priority } from "../internal/priority.ts"
import { seeded } from "../internal/random.ts"
import { clientFields } from "../Resilience/client/runner.ts"
import { type AnyEffect, applyPolicy } from "../Resilience/policy.ts"
import { specKind } from "../Resilience/spec/options.ts"
import { Stack } from "../Resilience/spec/stack.ts"
import { stacks } from "../Resilience/spec/standard.ts"
import type { CallOptions, Spec } from "../Resilience/spec/types.ts"
import { CurrentHub, Hub } from "../Telemetry/hub.ts"
import { Dependency, type DependencyModel, modelFields } from "./dependency.ts"
import { type Ending, type Interval, Ledger, type SimulationReport } from "./report.ts"
import { World } from "./world.ts"

/** What `simulate` runs. */
export interface Simulation<Provided = never> {
  /** A spec or any policy. A standard policy is copied, so its own state is not touched. Default: no protection. */
  readonly policy?:
    | Spec
    | ((self: Effect.Effect<never>) => Effect.Effect<unknown, unknown, NoInfer<Provided>>)
    | undefined
  readonly layer?: Layer.Layer<Provided, unknown> | undefined
  /** Default: 1. */
  readonly seed?: number | string | undefined
  /** For how long calls arrive. */
  readonly duration: DurationInput
  /** Calls a second, arriving at random and whatever becomes of the earlier ones. */
  readonly arrivalRate: number
  readonly dependency?: DependencyModel | undefined
  /** Each holds from `at` on. */
  readonly changes?:
    | ReadonlyArray<DependencyModel & { readonly at: DurationInput; readonly arrivalRate?: number | undefined }>
    | undefined
  /** An answer that takes longer is of no use to its caller, and is not goodput. Default: no limit. */
  readonly deadline?: DurationInput | undefined
  /** The share of calls with each priority. The rest are `"normal"`. */
  readonly priorities?: Readonly<Partial<Record<Exclude<Priority, "normal">, O.RateInput>>> | undefined
  /** The length of the report's intervals. Default: 1 s. */
  readonly interval?: DurationInput | undefined
}

type AnyPolicy = (self: AnyEffect) => AnyEffect

const simulation = O.struct({
  policy: O.either((value) => typeof value === "function", O.callback<AnyPolicy>(), specKind),
  layer: clientFields.layer,
  seed: O.anything,
  duration: O.span,
  arrivalRate: O.amount(0),
  dependency: O.struct(modelFields),
  changes: O.list(O.struct({ ...modelFields, at: O.delay, arrivalRate: O.amount(0) })),
  deadline: O.limit,
  priorities: O.struct({ low: O.rate, high: O.rate, critical: O.rate }),
  interval: O.span
})

const DRAIN_MS = 60_000
const severity = ["Closed", "HalfOpen", "Open"] as const

const protectorOf = (
  policy: ReturnType<typeof simulation.read>["policy"] = {}
): ((self: AnyEffect, call: CallOptions) => AnyEffect) => {
  const spec = typeof policy === "function" ? stacks.get(policy)?.spec : policy
  if (spec === undefined) return (self, call) => applyPolicy(policy as AnyPolicy, self, call)
  const stack = new Stack(spec, "policy")
  return (self, call) => stack.apply(self, call)
}

const servicesOf = async (
  world: World,
  base: Context.Context<never>,
  layer: Layer.Layer<never, unknown>,
  scope: Scope.Scope
): Promise<Context.Context<never>> => {
  const building = spawn(base, Layer.buildWithScope(layer, scope))
  for (let turn = 0; turn < 1000 && building.pollUnsafe() === undefined; turn++) await Promise.resolve(world.flush())
  const built = building.pollUnsafe()
  if (built === undefined) throw invalid("layer", "a Layer that waits", "one that builds without real I/O or sleeping")
  if (Exit.isFailure(built)) throw errorOf(built)
  return Context.merge(base, built.value)
}

/**
 * Runs a real policy against a modelled dependency, on a virtual clock. The same seed gives the same report.
 *
 * @example
 * await simulate({ policy: { retry: true }, duration: "60s", arrivalRate: 500, changes: [{ at: "20s", outage: "down" }] })
 */
export const simulate = async <Provided = never>(options: Simulation<Provided>): Promise<SimulationReport> => {
  const given = simulation.read(options, "")
  const { deadline = Infinity, interval = 1000, priorities: shares = {} } = given
  const duration = O.required(given.duration, "duration", "for how long calls arrive")
  let rate = O.required(given.arrivalRate, "arrivalRate", "calls a second")
  if (Object.values(shares).reduce((sum, share) => sum + (share ?? 0), 0) > 1)
    throw invalid("priorities", shares, "shares that add up to at most 1")
  if (duration / interval > 100_000) throw invalid("interval", interval, "at least a 100,000th of the duration")

  // Each source of chance has its own stream, so that two policies meet the same arrivals.
  const seed = JSON.stringify(given.seed ?? 1)
  const world = new World(`policy ${seed}`)
  const arrivals = seeded(`arrivals ${seed}`)
  const dependency = new Dependency(world, seeded(`dependency ${seed}`))
  const protect = protectorOf(given.policy)
  dependency.change(given.dependency ?? {})

  const total = new Ledger()
  const byPriority = new Map<Priority, Ledger>()
  const slices: Array<{ ledger: Ledger; capacity: number; circuit: number; limit: number | null }> = []
  let [circuit, circuitOpenings, limit]: [number, number, number | null] = [0, 0, null]
  const current = (): (typeof slices)[number] | undefined => (world.now < duration ? slices.at(-1) : undefined)

  const hub = new Hub(undefined)
  hub.add({
    receive: (event) => {
      if (event._tag === "BulkheadChanged") limit = event.limit
      if (event._tag === "CircuitOpened") circuitOpenings++
      if ("circuits" in event)
        circuit = event.circuits.open + event.circuits.isolated > 0 ? 2 : Math.min(1, event.circuits.halfOpen)
      const slice = current()
      if (slice !== undefined) [slice.circuit, slice.limit] = [Math.max(slice.circuit, circuit), limit]
    }
  })
  const scope = Scope.makeUnsafe()
  const services = await servicesOf(
    world,
    Context.add(world.context, CurrentHub, hub),
    given.layer ?? Layer.empty,
    scope
  )

  const running = new Set<AnyFiber>()
  const arrive = (): void => {
    let draw = arrivals.nextDoubleUnsafe()
    const priority = priorities.find((name) => name !== "normal" && (draw -= shares[name] ?? 0) < 0) ?? "normal"
    if (!byPriority.has(priority)) byPriority.set(priority, new Ledger())
    const book = (entry: (ledger: Ledger) => unknown): void =>
      [total, byPriority.get(priority), current()?.ledger].forEach((ledger) => ledger && entry(ledger))
    const start = world.now
    book((ledger) => ledger.counts.offered++)
    const fiber = spawn(
      services,
      protect(
        dependency.call(() => book((ledger) => ledger.counts.attempts++)),
        given.priorities === undefined ? {} : { priority }
      )
    )
    running.add(fiber)
    fiber.addObserver((exit) => {
      if (!running.delete(fiber)) return
      const millis = world.now - start
      const error = errorOf(exit)
      const ending: Ending = Exit.isFailure(exit)
        ? isRejection(error)
          ? "rejected"
          : isTimeout(error)
            ? "timedOut"
            : "failed"
        : exit.value !== dependency.answer
          ? "substituted"
          : millis > deadline
            ? "late"
            : "succeeded"
      if (Exit.hasDies(exit)) defect ??= { error }
      book((ledger) => ledger.end(ending, millis))
    })
  }

  let defect: { readonly error: unknown } | undefined
  // A change of rate starts a new stream, since the wait for the next arrival has no memory.
  let stream = 0
  const nextArrival = (own: number): void => {
    const at = world.now - (1000 * Math.log(1 - arrivals.nextDoubleUnsafe())) / rate
    if (!(at < duration)) return
    world.at(at, () => {
      if (own !== stream) return
      arrive()
      nextArrival(own)
    })
  }
  given.changes?.forEach(({ arrivalRate, at, ...changes }, index) =>
    world.at(O.required(at, `changes[${index}].at`, "when the change happens"), () => {
      dependency.change(changes)
      if (arrivalRate === undefined) return
      rate = arrivalRate
      nextArrival(++stream)
    })
  )
  for (let index = 0; index * interval < duration; index++) {
    world.at(index * interval, () =>
      slices.push({ ledger: new Ledger(), capacity: dependency.capacity, circuit, limit })
    )
  }
  nextArrival(stream)

  // The awaits let a policy's own promises, such as an async fallback's, settle.
  while (defect === undefined && world.step(running.size > 0 ? duration + DRAIN_MS : duration)) await Promise.resolve()
  for (let turn = 0; turn < 100 && running.size > 0; turn++) await Promise.resolve(world.flush())
  const unfinished = [...running]
  running.clear()
  for (const fiber of unfinished) fiber.interruptUnsafe()
  spawn(services, Scope.close(scope, Exit.void))
  world.flush()
  // A predicate that throws, or a missing layer, is a fault in the simulation and not a result of it.
  if (defect !== undefined) throw defect.error

  return {
    total: { ...total.figures(duration), unfinished: unfinished.length, circuitOpenings },
    byPriority: Object.fromEntries([...byPriority].map(([priority, ledger]) => [priority, ledger.figures(duration)])),
    intervalMs: interval,
    intervals: slices.map(({ ledger, ...slice }, index): Interval => ({
      ...ledger.figures(Math.min(interval, duration - index * interval)),
      ...slice,
      startMs: index * interval,
      circuit: severity[slice.circuit]!
    }))
  }
}
