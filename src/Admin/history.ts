/** Each policy's last minutes, for the page's charts. */
import { MAX_NAMES } from "../internal/collections/keyTable.ts"
import type { Env } from "../internal/platform/env.ts"
import { nowOf } from "../internal/time/time.ts"
import type { ResilienceEvent } from "../Telemetry/Event.ts"
import type { Hub, Sink } from "../Telemetry/hub.ts"
import { Statistics, statisticsIn } from "../Telemetry/statistics.ts"

const STEP_MS = 5000
const STEPS = 60

/** The calls that ended in one step. `timed` counts those that reached the dependency, and `ms` is their sum. */
export interface Step {
  calls: number
  failed: number
  timed: number
  ms: number
}

const emptyStep = (): Step => ({ calls: 0, failed: 0, timed: 0, ms: 0 })

export class History implements Sink {
  private readonly policies = new Map<string, Map<number, Step>>()

  receive(event: ResilienceEvent, env: Env): void {
    if (event._tag !== "CallEnded" || event.outcome === "interrupted") return
    const step = this.stepOf(event.name, Math.floor(nowOf(env) / STEP_MS))
    step.calls++
    if (event.outcome !== "success") step.failed++
    if (event.outcome === "rejected") return
    step.timed++
    step.ms += event.durationMs
  }

  /** From the oldest to the step that is under way. */
  stepsOf(name: string, env: Env): ReadonlyArray<Step> {
    const [steps, latest] = [this.policies.get(name), Math.floor(nowOf(env) / STEP_MS)]
    return Array.from({ length: STEPS }, (_, index) => steps?.get(latest - STEPS + 1 + index) ?? emptyStep())
  }

  private stepOf(name: string, at: number): Step {
    if (!this.policies.has(name) && this.policies.size < MAX_NAMES) this.policies.set(name, new Map())
    const steps = this.policies.get(name) ?? new Map<number, Step>()
    if (!steps.has(at)) {
      for (const old of steps.keys()) if (old <= at - STEPS) steps.delete(old)
      steps.set(at, emptyStep())
    }
    return steps.get(at)!
  }
}

/** Has the hub count traffic and keep a history, unless it does already. */
export const historyIn = (hub: Hub): History => {
  if (statisticsIn(hub) === undefined) hub.add(new Statistics())
  const known = hub.find((sink) => ("stepsOf" in sink ? (sink as History) : undefined))
  const history = known ?? new History()
  if (known === undefined) hub.add(history)
  return history
}
