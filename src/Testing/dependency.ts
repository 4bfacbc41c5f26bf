import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Random from "effect/Random"
import * as Schema from "effect/Schema"
import type { DurationInput } from "../internal/duration.ts"
import * as O from "../internal/options.ts"
import type { World } from "./world.ts"

/** What the modelled dependency fails with. */
export class SimulatedError extends Schema.TaggedError<SimulatedError>()("SimulatedError", {
  reason: Schema.Literals(["error", "down", "overloaded"])
}) {}

/** A server: workers that take calls from one queue. It finishes the work of callers who have left, as most servers do. */
export interface DependencyModel {
  /** Default: no limit. */
  readonly workers?: number | undefined
  /** Calls past this many waiting are refused at once. Default: no limit. */
  readonly queue?: number | undefined
  /** The mean time that a worker takes. Default: 10 ms. */
  readonly latency?: DurationInput | undefined
  /** Makes that time log-normal, with this standard deviation of its logarithm. Default: 0, which is steady. */
  readonly sigma?: number | undefined
  /** This share of calls takes `slowFactor` times as long. */
  readonly slowRate?: O.RateInput | undefined
  readonly slowFactor?: number | undefined
  readonly errorRate?: O.RateInput | undefined
  /** `"down"` refuses new calls at once, and `"hung"` never answers them. Default: `"none"`. */
  readonly outage?: "none" | "down" | "hung" | undefined
}

export const modelFields = {
  workers: O.integer(0, Infinity),
  queue: O.integer(0, Infinity),
  latency: O.span,
  sigma: O.amount(0),
  slowRate: O.rate,
  slowFactor: O.amount(1),
  errorRate: O.rate,
  outage: O.choice("none", "down", "hung")
}

type Model = Required<O.Given<typeof modelFields>>
type Reply = (exit: Exit.Exit<unknown, SimulatedError>) => void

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
    outage: "none"
  }
  private readonly world: World
  private readonly random: Random.Random
  private readonly failures = {
    error: Exit.fail(new SimulatedError({ reason: "error" })),
    down: Exit.fail(new SimulatedError({ reason: "down" })),
    overloaded: Exit.fail(new SimulatedError({ reason: "overloaded" }))
  }
  private waiting: Array<Reply> = []
  private head = 0
  private busy = 0

  constructor(world: World, random: Random.Random) {
    this.world = world
    this.random = random
  }

  /** The calls a second that it can finish. */
  get capacity(): number {
    const { latency, outage, slowFactor, slowRate, workers } = this.model
    return outage === "none" ? (1000 * workers) / (latency * (1 + slowRate * (slowFactor - 1))) : 0
  }

  change(changes: Partial<Model>): void {
    this.model = {
      ...this.model,
      ...Object.fromEntries(Object.entries(changes).filter(([, value]) => (value as unknown) !== undefined))
    }
    this.work()
  }

  call(onArrival: () => void): Effect.Effect<unknown, SimulatedError> {
    return Effect.callback((reply) => {
      const { outage, queue, workers } = this.model
      onArrival()
      if (outage === "hung") return
      if (outage === "down" || (this.busy >= workers && this.waiting.length - this.head >= queue)) {
        this.world.at(this.world.now + REFUSAL_MS, () =>
          reply(this.failures[outage === "down" ? "down" : "overloaded"])
        )
      } else {
        this.waiting.push(reply)
        this.work()
      }
    })
  }

  private work(): void {
    const uniform = (): number => this.random.nextDoubleUnsafe()
    const { errorRate, latency, sigma, slowFactor, slowRate, workers } = this.model
    while (this.busy < workers && this.head < this.waiting.length) {
      const reply = this.waiting[this.head++]!
      const normal = Math.sqrt(-2 * Math.log(1 - uniform())) * Math.cos(2 * Math.PI * uniform())
      const millis = latency * Math.exp(sigma * normal - sigma ** 2 / 2) * (uniform() < slowRate ? slowFactor : 1)
      const exit = uniform() < errorRate ? this.failures.error : Exit.succeed(this.answer)
      this.busy++
      this.world.at(this.world.now + millis, () => {
        this.busy--
        this.work()
        reply(exit)
      })
    }
    if (this.head * 2 > this.waiting.length) [this.waiting, this.head] = [this.waiting.slice(this.head), 0]
  }
}
