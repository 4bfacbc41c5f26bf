/** One call's way through a backoff. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Pull from "effect/Pull"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import type { Env } from "../../../internal/platform/env.ts"
import { wallOf } from "../../../internal/time/time.ts"
import { type AnySchedule, type Curve, defaultCurve, fromCurve, toSchedule } from "../../../Schedule/curves.ts"

const defaultBackoff = fromCurve(defaultCurve)

type Step = (now: number, input: unknown) => Pull.Pull<[unknown, Duration.Duration], never, unknown>

export class BackoffRun {
  /** Whether the Schedule has drawn a random number. That finds jitter in any Schedule, the user's own too. */
  hasJitter = false
  private readonly schedule: AnySchedule
  private step: Step | undefined

  constructor(given: AnySchedule | Curve | undefined) {
    this.schedule = given === undefined ? defaultBackoff : toSchedule(given)
  }

  /** The next delay in milliseconds, or undefined at the Schedule's end. */
  next(env: Env, outcome: unknown): Effect.Effect<number | undefined, unknown> {
    const random = env.getRef(Random.Random)
    const watched: Random.Random = {
      nextIntUnsafe: () => ((this.hasJitter = true), random.nextIntUnsafe()),
      nextDoubleUnsafe: () => ((this.hasJitter = true), random.nextDoubleUnsafe())
    }
    const step = this.step === undefined ? Schedule.toStep(this.schedule) : Effect.succeed(this.step)
    const stepped = Effect.flatMap(step, (next) => (this.step = next)(wallOf(env), outcome))
    return Pull.matchEffect(Effect.provideService(stepped, Random.Random, watched), {
      onDone: () => Effect.undefined,
      onFailure: Effect.failCause,
      onSuccess: ([, delay]) => Effect.succeed(Duration.toMillis(delay))
    })
  }
}
