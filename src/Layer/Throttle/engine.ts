import type * as Effect from "effect/Effect"
import { ThrottledError } from "../../Errors.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { measured } from "../../internal/frame.ts"
import { KeyTable } from "../../internal/keyTable.ts"
import { verdictOf } from "../../internal/outcome.ts"
import { rankOf } from "../../internal/priority.ts"
import { randomOf } from "../../internal/random.ts"
import { nowOf } from "../../internal/time.ts"
import { RollingWindow } from "../../internal/window.ts"
import { Engine } from "../engine.ts"
import type { Settings, ThrottleCall } from "./options.ts"
import { ACCEPTS, chanceOf, excessOf, requestsBelow } from "./rules.ts"

export class ThrottleEngine extends Engine<Settings, ThrottleCall, ThrottledError> {
  readonly table = new KeyTable<RollingWindow>((window, now, needsRoom) => {
    const { totals } = window.advance(now)
    return (needsRoom ? excessOf(totals, this.settings) : requestsBelow(totals, ACCEPTS)) === 0
  })

  override configure(settings: Settings, env: Env): void {
    if (settings.window !== this.settings.window) {
      const now = nowOf(env)
      for (const [key, old] of this.table.entries) {
        const window = new RollingWindow(ACCEPTS + 1, settings.window, now)
        old.advance(now).totals.forEach((total, column) => window.add(column, total))
        this.table.entries.set(key, window)
      }
    }
    this.settings = settings
  }

  stateOf(
    key: string,
    env: Env
  ): { readonly requests: number; readonly accepts: number; readonly rejectionRate: number } {
    const totals = this.table.entries.get(key)?.advance(nowOf(env)).totals
    if (totals === undefined) return { requests: 0, accepts: 0, rejectionRate: 0 }
    const requests = requestsBelow(totals, ACCEPTS)
    return { requests, accepts: totals[ACCEPTS]!, rejectionRate: excessOf(totals, this.settings) / (requests + 1) }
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
    const rank = rankOf(call.priority)
    const window = this.windowOf(key, nowOf(fiber))
    if (window === undefined) return this.refuse(fiber, ThrottledError, key, "too-many-keys")
    const chance = chanceOf(window.totals, this.settings, rank)
    if (chance > 0 && randomOf(fiber) < chance) {
      window.add(rank)
      return this.refuse(fiber, ThrottledError, key, "throttled")
    }
    // A request counts when it ends. Counted at its start, a burst of healthy calls would look like refusals.
    return measured(fiber, self, (exit, ran, now) => {
      const verdict = verdictOf(exit, { whenResult: call.whenResult }, fiber, ran)
      if (verdict === "ignored") return
      const accepted =
        verdict === "success" ||
        (call.when !== undefined && verdictOf(exit, { when: call.when }, fiber, ran) === "ignored")
      const current = this.windowOf(key, now)
      current?.add(rank)
      if (accepted) current?.add(ACCEPTS)
    })
  }

  private windowOf(key: string, now: number): RollingWindow | undefined {
    const window = this.table.entries.get(key) ?? this.table.add(key, now, this.settings.maxKeys, this.newWindow)
    return window?.advance(now)
  }

  private readonly newWindow = (now: number): RollingWindow => new RollingWindow(ACCEPTS + 1, this.settings.window, now)
}
