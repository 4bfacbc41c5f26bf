/** Builds a spec's stages, and folds them into one function. */
import * as Effect from "effect/Effect"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect } from "../../internal/platform/env.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import type { Call } from "../policy.ts"
import type { BuildContext, BuiltStage, Stage } from "../stages/stage.ts"
import { type ReadSpec, stages } from "./options.ts"
import type { StageName } from "./types.ts"

export type Run = BuiltStage["run"]

export interface PlannedStage extends BuiltStage {
  readonly stage: Stage
}

/** A spec whose stages have all been checked and built. */
export interface Plan {
  readonly spec: ReadSpec
  /** Outermost first. */
  readonly steps: ReadonlyArray<PlannedStage>
}

export const planFor = (
  spec: ReadSpec,
  specPath: string,
  policy: Pick<BuildContext, "name" | "state">,
  engineOf: (stage: Stage) => AnyEngine
): Plan => {
  const refusedFor: BuildContext["refusedFor"] = (call, env) =>
    Math.min(
      ...(call.keys ?? [call.key]).map((key) =>
        Math.max(0, ...steps.map(({ refusesFor }) => refusesFor?.({ ...call, key }, env) ?? 0))
      )
    )
  const steps = stages.flatMap((stage): ReadonlyArray<PlannedStage> => {
    const options = spec[stage.name as StageName]
    if (!options) return []
    const context = { ...policy, spec, refusedFor, path: O.at(specPath, stage.name), engine: () => engineOf(stage) }
    return [{ ...stage.build(options, context), stage }]
  })
  return { spec, steps }
}

const bare: Run = (self) => self

/** A run that starts only when a fiber gets that far. */
export const deferred = (run: Run, self: AnyEffect, call: Call): AnyEffect =>
  Effect.withFiber((fiber) => run(self, call, fiber))

const around = (outer: Run, inner: Run): Run =>
  inner === bare ? outer : (self, call, fiber) => outer(deferred(inner, self, call), call, fiber)

const routed =
  (inner: Run): Run =>
  (self, call, fiber) =>
    call.route!.run(inner, self, call, fiber)

/** One function that runs every step in order. `report` goes around each try, inside all admission. `isRouted` is for calls with `keys`. */
export const foldSteps = (
  steps: ReadonlyArray<PlannedStage>,
  report: (attempt: Run) => Run = (attempt) => attempt,
  isRouted: boolean = false
): Run => {
  const nest = (from: number, to: number, innermost: Run): Run =>
    steps.slice(from, to).reduceRight((inner, { run }) => around(run, inner), innermost)
  const firstPerTry = steps.findLastIndex(({ stage }) => stage.wraps === "call") + 1
  const firstInTry = steps.findLastIndex(({ stage }) => stage.wraps !== "try") + 1
  const attempt = report(nest(firstInTry, steps.length, bare))
  const admitted = nest(firstPerTry, firstInTry, attempt)
  const whole = nest(0, firstPerTry, isRouted ? routed(admitted) : admitted)
  return steps.reduce<Run>(
    (inner, { startCall }) =>
      startCall === undefined ? inner : (self, call, fiber) => inner(self, startCall(call), fiber),
    whole
  )
}
