import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { DEFAULT_MAX_RETRY_AFTER } from "../../internal/duration.ts"
import type { AnyFiber, Env } from "../../internal/env.ts"
import { frameOf } from "../../internal/frame.ts"
import { invalid } from "../../internal/invalid.ts"
import { type Json, toJson } from "../../internal/json.ts"
import * as O from "../../internal/options.ts"
import type { Definition, Engines } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import { isShared } from "../../Layer/registry.ts"
import { DEFAULT_NAME, type Target } from "../../Layer/target.ts"
import { defaultCurve } from "../../Schedule/curves.ts"
import { noStore } from "../../Store/access.ts"
import { Store, type StoreService } from "../../Store/index.ts"
import { hubOf, type Source } from "../../Telemetry/hub.ts"
import { observe, type Observed } from "../../Telemetry/observe.ts"
import type { AnyEffect, Call } from "../policy.ts"
import { disturber } from "../stages/chaos.ts"
import { fallingBack } from "../stages/fallback.ts"
import { Hedger } from "../stages/hedge/engine.ts"
import { Retrier } from "../stages/retry/engine.ts"
import { retriesOf } from "../stages/retry/rules.ts"
import { ownState, type StageState } from "../stages/stageState.ts"
import { forCall } from "../stages/stateful.ts"
import { limitOf, timed } from "../stages/timeout.ts"
import { definitions, type ReadSpec, specKind, stageFields, stageNames, type StatefulName } from "./options.ts"
import type { StageName } from "./types.ts"

/** A policy's stages, outermost first, with the options in force. Durations are milliseconds. It is plain JSON. */
export interface Description {
  readonly name: string
  readonly stages: ReadonlyArray<{ readonly stage: StageName; readonly options: Json }>
}

type Run = (self: AnyEffect, call: Call, fiber: AnyFiber) => AnyEffect

interface Stage {
  readonly stage: StageName
  readonly options: object
  readonly run: Run
  /** For a stateful stage. */
  readonly settings?: unknown
}

export interface Plan {
  readonly spec: ReadSpec
  readonly stages: ReadonlyArray<Stage>
}

const sharedIn = (stages: ReadonlyArray<Stage>): StageName | undefined =>
  stages.find(({ settings }) => settings !== undefined && isShared(settings))?.stage

const pick = (given: Readonly<Record<string, unknown>>, keys: ReadonlyArray<string>): Record<string, unknown> =>
  Object.fromEntries(Object.entries(given).filter(([key]) => keys.includes(key)))

const bare: Run = (self) => self

/** Runs `runs`, outermost first, around the call. Each starts only when the one around it gets that far. */
const nest = (runs: ReadonlyArray<Run>): Run =>
  runs.reduceRight(
    (inner, outer) =>
      inner === bare
        ? outer
        : (self, call, fiber) =>
            outer(
              Effect.withFiber((current) => inner(self, call, current)),
              call,
              fiber
            ),
    bare
  )

/** The stages of one spec in the standard order, and their state. */
export class Stack implements Source {
  readonly name: string
  private readonly store: StoreService | undefined
  private readonly state: StageState = ownState()
  /** An engine outlives its stage's removal: its waiters drain, and adding the stage again finds its state. */
  private readonly engines = new Map<StageName, AnyEngine>()
  private plan!: Plan
  private observed!: Observed
  private quiet!: Run
  private watched!: Run

  constructor(spec: ReadSpec, path: string = "", store?: StoreService) {
    this.name = spec.name ?? DEFAULT_NAME
    this.store = store
    this.adopt(this.prepare(spec, path), undefined)
  }

  get spec(): ReadSpec {
    return this.plan.spec
  }

  /** A stage that needs a `Store` from its callers. */
  get sharedStage(): StageName | undefined {
    return this.store === undefined ? sharedIn(this.plan.stages) : undefined
  }

  apply(self: AnyEffect, call: Call): AnyEffect {
    return Effect.withFiber((fiber) => {
      const hub = hubOf(fiber)
      if (hub === undefined) return this.quiet(self, call, fiber)
      const { observed, watched } = this
      return observe((current) => watched(self, call, current), fiber, hub, observed, call.key)
    })
  }

  /** Checks the whole spec, and changes nothing. With `env`, a policy that starts to share must find a `Store` there. */
  prepare(spec: ReadSpec, path: string = "", env?: Env): Plan {
    if (spec.name !== undefined && spec.name !== this.name)
      throw invalid(O.at(path, "name"), spec.name, `"${this.name}": a policy keeps its name`)
    const { timeout, totalTimeout } = spec
    if (timeout && totalTimeout) {
      const [each, total] = [
        limitOf(timeout, O.at(path, "timeout")).duration,
        limitOf(totalTimeout, O.at(path, "totalTimeout")).duration
      ]
      if (each > total && each < Infinity)
        throw invalid(O.at(path, "timeout"), each, `at most totalTimeout (${total} ms)`)
    }
    const stages = stageNames
      .filter((stage) => spec[stage])
      .map((stage) => this.stageOf(stage, spec, O.at(path, stage)))
    const shared = sharedIn(stages)
    if (env !== undefined && shared !== undefined && this.sharedStage === undefined) {
      if ((this.store ?? Context.getOrUndefined(env.context, Store)) === undefined) throw noStore(O.at(path, shared))
    }
    return { spec, stages }
  }

  adopt(plan: Plan, env: Env | undefined): void {
    const { spec, stages } = (this.plan = plan)
    for (const { settings, stage } of stages) {
      if (settings === undefined) continue
      const definition: Definition<AnyEngine, unknown> = definitions[stage as StatefulName]
      if (this.engines.has(stage)) this.engines.get(stage)!.configure(settings, env!)
      else this.engines.set(stage, definition.create(this.name, settings, this.store))
    }

    const judges = [spec.retry, spec.hedge, spec.circuitBreaker] as ReadonlyArray<
      Pick<Observed, "whenResult"> | undefined
    >
    const observed = (this.observed = {
      name: this.name,
      source: this,
      whenResult: judges.find((judge) => judge?.whenResult)?.whenResult
    })
    const between = (first: StageName, last: StageName): Array<Run> =>
      stages
        .filter(
          ({ stage }) =>
            stageNames.indexOf(stage) >= stageNames.indexOf(first) &&
            stageNames.indexOf(stage) <= stageNames.indexOf(last)
        )
        .map(({ run }) => run)
    const compose = (attempt: Run): Run => {
      const inner = nest([...between("throttle", "rateLimit"), attempt])
      const routed: Run = (self, call, fiber) =>
        inner(self, call.route === undefined ? call : { ...call, key: call.route(frameOf(fiber).attempt) }, fiber)
      const whole = nest([...between("fallback", "hedge"), inner === bare ? bare : routed])
      return spec.retry && spec.hedge
        ? (self, call, fiber) => whole(self, { ...call, attempts: { count: 0 } }, fiber)
        : whole
    }
    const attempt = nest(between("timeout", "chaos"))
    this.quiet = compose(attempt)
    this.watched = compose((self, call, fiber) => {
      const run = (current: AnyFiber): AnyEffect => attempt(self, call, current)
      const hub = hubOf(fiber)
      return hub === undefined ? run(fiber) : observe(run, fiber, hub, observed, call.key, frameOf(fiber).attempt)
    })
    if (env !== undefined) hubOf(env)?.emit(env, { _tag: "Reconfigured", name: this.name })
  }

  reconfigure(spec: unknown, env: Env): void {
    this.change(specKind.read(spec, ""), env)
  }

  change(spec: ReadSpec, env: Env): void {
    this.adopt(this.prepare(spec, "", env), env)
  }

  engine(stage: StatefulName): AnyEngine | undefined {
    return this.plan.spec[stage] ? this.engines.get(stage) : undefined
  }

  /** One stage's state, as its service's methods expect it. */
  enginesOf<E>(stage: StatefulName): Engines<E> {
    const get = (name: string = this.name): E => {
      const engine = this.engine(stage)
      if (engine === undefined) throw invalid(stage, undefined, `a ${stage} stage in the spec of "${this.name}"`)
      if (name !== this.name) throw invalid("name", name, `"${this.name}", the name of this policy`)
      return engine as E
    }
    return {
      get,
      all: () => [get()],
      reconfigure: (changes, env) => {
        const given = stageFields[stage].read(changes, stage)
        const before = this.spec[stage]
        const options = O.isRecord(before) && O.isRecord(given) ? O.overlay(before, given) : given
        this.change({ ...this.spec, [stage]: options }, env)
      }
    }
  }

  describe(): Description {
    return {
      name: this.name,
      stages: this.plan.stages.map(({ options, stage }) => ({ stage, options: toJson(options) }))
    }
  }

  report(env: Env): Readonly<Record<string, object>> {
    return Object.fromEntries(
      this.plan.stages.map(({ options, stage }) => [stage, { ...this.engines.get(stage)?.health(env), options }])
    )
  }

  close(): void {
    for (const engine of this.engines.values()) engine.close()
  }

  private stageOf(stage: StageName, spec: ReadSpec, path: string): Stage {
    const { name, state: keep } = this
    const optionsOf = <T>(given: T | boolean | undefined): T => (typeof given === "object" ? given : {}) as T
    switch (stage) {
      case "fallback": {
        const options = optionsOf(spec.fallback)
        return {
          stage,
          options,
          run: (self, call, fiber) => fallingBack(self, call, fiber, name, options.with, options)
        }
      }
      case "timeout":
      case "totalTimeout": {
        const options = limitOf(spec[stage] as Exclude<ReadSpec["timeout"], false | undefined>, path)
        return { stage, options, run: (self, call, fiber) => timed(self, fiber, options, name, call.key) }
      }
      case "retry": {
        const given = optionsOf(spec.retry)
        const retrier = new Retrier(name, given, keep)
        const options = {
          ...given,
          retries: retriesOf(given),
          backoff: given.backoff ?? defaultCurve,
          maxRetryAfter: given.maxRetryAfter ?? DEFAULT_MAX_RETRY_AFTER
        }
        return { stage, options, run: (self, call, fiber) => retrier.run(self, call, fiber) }
      }
      case "hedge": {
        const given = optionsOf(spec.hedge)
        const hedger = new Hedger(name, given, keep, path)
        return {
          stage,
          options: { ...given, hedges: given.hedges ?? 1 },
          run: (self, call, fiber) => hedger.run(self, call, fiber)
        }
      }
      case "chaos":
        return { stage, options: optionsOf(spec.chaos), run: disturber(name, optionsOf(spec.chaos), keep, path) }
      default: {
        const definition: Definition<AnyEngine, unknown> = definitions[stage]
        const given = optionsOf<Readonly<Record<string, unknown>>>(spec[stage])
        const settings = definition.settle(pick(given, Object.keys(definition.fields)), path)
        const own: Target = pick(given, ["key", ...Object.keys(definition.callFields)])
        definition.checkCall?.(own, path)
        let engine: AnyEngine | undefined
        const run: Run = (self, call, fiber) =>
          (engine ??= this.engines.get(stage)!).protect(self, forCall(stage, own, call), fiber)
        return { stage, settings, options: { ...own, ...(settings as object) }, run }
      }
    }
  }
}
