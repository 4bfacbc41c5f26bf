import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import { errorOf, isRejection, isTimeout } from "../internal/call/outcome.ts"
import { invalid } from "../internal/options/invalid.ts"
import * as O from "../internal/options/options.ts"
import { priorities } from "../internal/options/priority.ts"
import { builtinModule } from "../internal/platform/asyncContext.ts"
import type { AnyEffect, AnyFiber } from "../internal/platform/env.ts"
import { spawn } from "../internal/platform/fibers.ts"
import { seeded } from "../internal/time/random.ts"
import { applyPolicy, type Call } from "../Resilience/policy.ts"
import { Stack } from "../Resilience/spec/stack.ts"
import { stacks } from "../Resilience/spec/standard.ts"
import type { CallOptions } from "../Resilience/spec/types.ts"
import { CurrentHub, Hub } from "../Telemetry/hub.ts"
import { Arrivals } from "./arrivals.ts"
import { Dependency } from "./dependency.ts"
import { type AnyPolicy, type ClientSettings, type Settings, settle, type Simulation } from "./options.ts"
import { Recorder } from "./recorder.ts"
import type { Ending, SimulationReport } from "./report.ts"
import { World } from "./world.ts"

const DRAIN_MS = 60_000

const protectorOf = (
  policy: Settings["policy"] = {}
): ((self: AnyEffect, call: Call & Pick<CallOptions, "priority">) => AnyEffect) => {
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

const BYTES_A_CALL = 2500
/** V8's limit includes its space for young objects. */
const OTHER_BYTES = 200e6

/** How many calls fit in the heap at once. */
const mostRunning = (): number => {
  const v8 = builtinModule<{ getHeapStatistics(): { readonly heap_size_limit: number } }>("node:v8")
  const heap = v8?.getHeapStatistics().heap_size_limit ?? 2 ** 32
  return Math.max(10_000, Math.floor((heap - OTHER_BYTES) / BYTES_A_CALL))
}

/**
 * Runs a real policy against a modelled dependency, on a virtual clock. The same seed gives the same report.
 *
 * @example
 * await simulate({ policy: { retry: true }, duration: "60s", arrivalRate: 500, changes: [{ at: "20s", outage: "down" }] })
 */
export const simulate = async <Provided = never>(options: Simulation<Provided>): Promise<SimulationReport> => {
  const given = settle(options)
  const { clients, deadline = Infinity, duration, interval, priorities: shares = {} } = given

  // Each source of chance has its own stream, so that two policies meet the same arrivals.
  const seed = JSON.stringify(given.seed ?? 1)
  const world = new World(`policy ${seed}`)
  const dependency = new Dependency(world, seeded(`dependency ${seed}`))
  const recorder = new Recorder(world, given)
  const scope = Scope.makeUnsafe()
  const running = new Set<AnyFiber>()
  const room = mostRunning()
  let defect: { readonly error: unknown } | undefined
  dependency.change(given.dependency ?? {})

  const endingOf = (exit: Exit.Exit<unknown, unknown>, millis: number): Ending => {
    if (Exit.isSuccess(exit))
      return exit.value !== dependency.answer ? "substituted" : millis > deadline ? "late" : "succeeded"
    const error = errorOf(exit)
    return isRejection(error) ? "rejected" : isTimeout(error) ? "timedOut" : "failed"
  }

  const arrivalsOf = async (
    { clockSkew = 0, policy = given.policy }: ClientSettings,
    index: number
  ): Promise<Arrivals> => {
    const random = seeded(index === 0 ? `arrivals ${seed}` : `arrivals ${seed} ${index}`)
    const protect = protectorOf(policy)
    const hub = new Hub(undefined)
    hub.add({ receive: (event) => recorder.hear(index, event) })
    const base = world.context.pipe(Context.add(CurrentHub, hub), Context.add(Clock.Clock, world.clock(clockSkew)))
    const services = await servicesOf(world, base, given.layer ?? Layer.empty, scope)
    return new Arrivals(world, random, duration, () => {
      if (running.size >= room) {
        const allowed = `at most ${room.toLocaleString("en-US")} calls under way at once: lower the load, add a timeout, or raise the heap limit`
        defect ??= { error: invalid("arrivalRate", given.arrivalRate, allowed) }
        return
      }
      let draw = random.nextDoubleUnsafe()
      const priority = priorities.find((name) => name !== "normal" && (draw -= shares[name] ?? 0) < 0) ?? "normal"
      const start = world.now
      recorder.count(index, priority, "offered")
      const call = dependency.call(() => recorder.count(index, priority, "attempts"))
      const fiber = spawn(services, protect(call, given.priorities === undefined ? {} : { priority }))
      running.add(fiber)
      fiber.addObserver((exit) => {
        if (!running.delete(fiber)) return
        if (Exit.hasDies(exit)) defect ??= { error: errorOf(exit) }
        recorder.end(index, priority, endingOf(exit, world.now - start), world.now - start)
      })
    })
  }

  const sources: Array<Arrivals> = []
  for (const [index, client] of clients.entries()) sources.push(await arrivalsOf(client, index))
  const weights = clients.reduce((sum, { weight = 1 }) => sum + weight, 0)
  const setRate = (rate: number): void =>
    clients.forEach(({ weight = 1 }, index) => sources[index]!.setRate((rate * weight) / weights))
  setRate(given.arrivalRate)
  given.changes?.forEach(({ arrivalRate, at, ...changes }, index) =>
    world.at(O.required(at, `changes[${index}].at`, "when the change happens"), () => {
      dependency.change(changes)
      if (arrivalRate !== undefined) setRate(arrivalRate)
    })
  )
  for (let index = 0; index * interval < duration; index++)
    world.at(index * interval, () => recorder.startInterval(dependency.capacity))
  clients.forEach(({ startAt = 0 }, index) => {
    if (startAt < duration) world.at(startAt, () => sources[index]!.start(given.bursts))
  })

  // The awaits let a policy's own promises, such as an async fallback's, settle.
  while (defect === undefined && world.step(running.size > 0 ? duration + DRAIN_MS : duration)) await Promise.resolve()
  for (let turn = 0; turn < 100 && running.size > 0; turn++) await Promise.resolve(world.flush())
  const unfinished = [...running]
  running.clear()
  for (const fiber of unfinished) fiber.interruptUnsafe()
  spawn(world.context, Scope.close(scope, Exit.void))
  world.flush()
  // A predicate that throws, or a missing layer, is a fault in the simulation and not a result of it.
  if (defect !== undefined) throw defect.error
  return recorder.report(unfinished.length)
}
