import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Random from "effect/Random"
import * as Schema from "effect/Schema"
import type { DurationInput } from "../internal/options/duration.ts"
import * as O from "../internal/options/options.ts"
import { stackless } from "../internal/text/stackless.ts"
import { SharedProcessor } from "./processor.ts"
import type { World } from "./world.ts"

/** What the modelled dependency fails with. */
export class SimulatedError extends Schema.TaggedError<SimulatedError>()("SimulatedError", {
  reason: Schema.Literals(["error", "down", "overloaded"]),
  /** Set past a `quota`: the time until the next period. */
  retryAfterMs: Schema.optional(Schema.Number)
}) {}

/** A server: workers that take calls from one queue. It finishes the work of callers who have left, as most servers do. */
export interface DependencyModel {
  /** How many calls it works on at once. Default: no limit. */
  readonly workers?: number | undefined
  /** Calls past this many waiting are refused at once. Default: no limit. */
  readonly queue?: number | undefined
  /** The mean time that a worker takes. Default: 10 ms. */
  readonly latency?: DurationInput | undefined
  /** Makes that time log-normal, with this standard deviation of its logarithm. Default: 0, which is steady. */
  readonly sigma?: number | undefined
  /** This share of calls takes `slowFactor` times as long. Default: 0. */
  readonly slowRate?: O.RateInput | undefined
  /** How many times as long a slow call takes. Default: 1. */
  readonly slowFactor?: number | undefined
  /** The share of calls that fail. Default: 0. */
  readonly errorRate?: O.RateInput | undefined
  /** The calls that are being worked on share this many processors, so each slows the others. Default: one each. */
  readonly cores?: number | undefined
  /** Each call beyond `cores` adds this share to all work, so that throughput falls under load. Default: 0. */
  readonly contention?: O.RateInput | undefined
  /** Past `limit` calls in a period, the rest are refused with a retry-after. Default: none. */
  readonly quota?: { readonly limit: number; readonly per: DurationInput } | undefined
  /** `"down"` refuses new calls at once, `"hung"` never answers them, and `"paused"` answers late. Default: `"none"`. */
  readonly outage?: "none" | "down" | "hung" | "paused" | undefined
}

const quotaFields = O.struct({ limit: O.integer(0, Infinity), per: O.span })

const quota: O.Kind<{ readonly limit: number; readonly per: number }> = {
  shape: quotaFields.shape,
  read: (value, path) => {
    const { limit, per } = quotaFields.read(value, path)
    return {
      limit: O.required(limit, O.at(path, "limit"), "how many calls to allow in each period"),
      per: O.required(per, O.at(path, "per"), 'the period, such as "1s"')
    }
  }
}

export const modelFields = {
  workers: O.integer(0, Infinity),
  queue: O.integer(0, Infinity),
  latency: O.span,
  sigma: O.amount(0),
  slowRate: O.rate,
  slowFactor: O.amount(1),
  errorRate: O.rate,
  cores: O.integer(1, Infinity),
  contention: O.rate,
  quota,
  outage: O.choice("none", "down", "hung", "paused")
}

type Model = Required<O.Given<typeof modelFields>>
type Respond = (exit: Exit.Exit<unknown, SimulatedError>) => void

const REFUSAL_MS = 1

export class Dependency {
  /** What a call that succeeds gives. */
  readonly answer = { status: 200 }
  private model: Model = {
    workers: Infinity,
    queue: Infinity,
    latency: 10,
    sigma: 0,
    slowRate: 0,
    slowFactor: 1,
    errorRate: 0,
    cores: Infinity,
    contention: 0,
    quota: { limit: Infinity, per: 1000 },
    outage: "none"
  }
  private readonly world: World
  private readonly random: Random.Random
  private readonly failures = {
    error: Exit.fail(new SimulatedError({ reason: "error" })),
    down: Exit.fail(new SimulatedError({ reason: "down" })),
    overloaded: Exit.fail(new SimulatedError({ reason: "overloaded" }))
  }
  private waiting: Array<Respond> = []
  private head = 0
  private busy = 0
  private readonly processor: SharedProcessor
  /** The calls that ended while it was paused. */
  private held: Array<() => void> = []
  private period = { index: -1, used: 0 }

  constructor(world: World, random: Random.Random) {
    this.world = world
    this.random = random
    this.processor = new SharedProcessor(world)
  }

  /** The calls a second that it can finish. */
  get capacity(): number {
    const { cores, latency, outage, quota, slowFactor, slowRate, workers } = this.model
    const byWork = (1000 * Math.min(workers, cores)) / (latency * (1 + slowRate * (slowFactor - 1)))
    return outage === "none" ? Math.min(byWork, (1000 * quota.limit) / quota.per) : 0
  }

  change(changes: Partial<Model>): void {
    this.model = {
      ...this.model,
      ...Object.fromEntries(Object.entries(changes).filter(([, value]) => (value as unknown) !== undefined))
    }
    this.processor.configure(this.model.cores, this.model.contention)
    if (this.model.outage !== "paused") for (const finish of this.held.splice(0)) finish()
    this.work()
  }

  call(onArrival: () => void): Effect.Effect<unknown, SimulatedError> {
    return Effect.callback((reply) => {
      const { outage, queue, workers } = this.model
      onArrival()
      if (outage === "hung") return
      const isFull = this.busy >= workers && this.waiting.length - this.head >= queue
      const refusal = outage === "down" ? this.failures.down : isFull ? this.failures.overloaded : this.spendQuota()
      if (refusal !== undefined) this.world.at(this.world.now + REFUSAL_MS, () => reply(refusal))
      else {
        this.waiting.push(reply)
        this.work()
      }
    })
  }

  /** Gives the refusal if none is left. */
  private spendQuota(): Exit.Exit<never, SimulatedError> | undefined {
    const { limit, per } = this.model.quota
    const index = Math.floor(this.world.now / per)
    if (index !== this.period.index) this.period = { index, used: 0 }
    if (this.period.used++ < limit) return undefined
    const retryAfterMs = Math.ceil((index + 1) * per - this.world.now)
    return Exit.fail(stackless(() => new SimulatedError({ reason: "overloaded", retryAfterMs })))
  }

  private work(): void {
    const uniform = (): number => this.random.nextDoubleUnsafe()
    const { cores, errorRate, latency, sigma, slowFactor, slowRate, workers } = this.model
    while (this.busy < workers && this.head < this.waiting.length) {
      const reply = this.waiting[this.head++]!
      const normal = Math.sqrt(-2 * Math.log(1 - uniform())) * Math.cos(2 * Math.PI * uniform())
      const millis = latency * Math.exp(sigma * normal - sigma ** 2 / 2) * (uniform() < slowRate ? slowFactor : 1)
      const exit = uniform() < errorRate ? this.failures.error : Exit.succeed(this.answer)
      this.busy++
      const finish = (): void => {
        if (this.model.outage === "paused") return void this.held.push(finish)
        this.busy--
        this.work()
        reply(exit)
      }
      if (cores === Infinity) this.world.at(this.world.now + millis, finish)
      else this.processor.run(millis, finish)
    }
    if (this.head * 2 > this.waiting.length) [this.waiting, this.head] = [this.waiting.slice(this.head), 0]
  }
}
