import type * as Effect from "effect/Effect"
import type { ThrottledError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { measured } from "../../internal/call/measured.ts"
import { KeyTable } from "../../internal/collections/keyTable.ts"
import { verdictOf } from "../../internal/call/outcome.ts"
import { rankIn } from "../../internal/call/frame.ts"
import { randomOf } from "../../internal/time/random.ts"
import { nowOf } from "../../internal/time/time.ts"
import { Engine } from "../engine.ts"
import type { Settings, ThrottleCall } from "./options.ts"
import { Refusals } from "./rules.ts"

export class ThrottleEngine extends Engine<Settings, ThrottleCall, ThrottledError> {
  readonly table = new KeyTable<Refusals>((refusals, now, needsRoom) => {
    const { rejectionRate, requests } = refusals.state(this.settings, now)
    return (needsRoom ? rejectionRate : requests) === 0
  })

  override configure(settings: Settings, env: Env): void {
    if (settings.window !== this.settings.window)
      for (const refusals of this.table.entries.values()) refusals.resize(settings, nowOf(env))
    this.settings = settings
  }

  stateOf(key: string, env: Env): ReturnType<Refusals["state"]> {
    return (
      this.table.entries.get(key)?.state(this.settings, nowOf(env)) ?? { requests: 0, accepts: 0, rejectionRate: 0 }
    )
  }

  override keys(): Iterable<string> {
    return this.table.entries.keys()
  }

  report(env: Env): object {
    return { keys: this.table.entries.size, ...this.stateOf("", env) }
  }

  protect<A, E, R>(
    self: Effect.Effect<A, E, R>,
    call: ThrottleCall,
    fiber: AnyFiber
  ): Effect.Effect<A, E | ThrottledError, R> {
    const { key = "" } = call
    const rank = rankIn(call.priority, fiber)
    const start = nowOf(fiber)
    const refusals = this.refusalsOf(key, start)
    if (refusals === undefined) return this.refuse(fiber, "ThrottledError", key, "too-many-keys")
    if (!refusals.admit(this.settings, start, rank, () => randomOf(fiber)))
      return this.refuse(fiber, "ThrottledError", key, "throttled")
    return measured(fiber, self, (exit, ran, now) => {
      const verdict = verdictOf(exit, { whenResult: call.whenResult }, fiber, ran)
      if (verdict === "ignored") return
      const accepted =
        verdict === "success" ||
        (call.when !== undefined && verdictOf(exit, { when: call.when }, fiber, ran) === "ignored")
      this.refusalsOf(key, now)?.record(now, rank, accepted)
    })
  }

  private refusalsOf(key: string, now: number): Refusals | undefined {
    return this.table.entries.get(key) ?? this.table.add(key, now, this.settings.maxKeys, this.newRefusals)
  }

  private readonly newRefusals = (now: number): Refusals => new Refusals(this.settings, now)
}
