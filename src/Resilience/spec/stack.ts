import * as Effect from "effect/Effect"
import { Frame, frameOf, inFrame, outerFrame, withCaller } from "../../internal/call/frame.ts"
import type { Ledger } from "../../internal/call/ledger.ts"
import { invalid } from "../../internal/options/invalid.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect, AnyFiber, Env } from "../../internal/platform/env.ts"
import { methodsOn } from "../../Layer/definition.ts"
import type { AnyEngine } from "../../Layer/engine.ts"
import { isShared } from "../../Layer/registry.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { noStore, storeIn } from "../../Store/access.ts"
import type { StoreService } from "../../Store/index.ts"
import { changesBetween } from "../../Telemetry/changes.ts"
import { hubOf, type Measured, type HealthSource, type StageHealth } from "../../Telemetry/hub.ts"
import { type Json, toJson } from "../../Telemetry/json.ts"
import { observe, type Observed } from "../../Telemetry/observe.ts"
import type { Call } from "../policy.ts"
import type { Stage } from "../stages/stage.ts"
import { ownState, type StageState } from "../stages/stageState.ts"
import type { StatefulStage } from "../stages/stateful.ts"
import { ledgersFor } from "./ledgers.ts"
import { type ReadSpec, specKind, stages } from "./options.ts"
import { deferred, foldSteps, type Plan, planFor, type PlannedStage, type Run } from "./plan.ts"
import { KeyRoute } from "./routing/route.ts"
import { Router } from "./routing/router.ts"
import type { CallOptions, StageName } from "./types.ts"

/** A policy's stages, outermost first, with the options in force. Durations are milliseconds. It is plain JSON. */
export interface Description {
  /** The policy's name. */
  readonly name: string
  /** The stages that are on, outermost first. */
  readonly stages: ReadonlyArray<{ readonly stage: StageName; readonly options: Json }>
}

/** The keys of a policy that one of its engines may not know, and the ways to write a key. */
export interface KeySpace {
  known(): Iterable<string>
  keyOf(given: unknown): unknown
}

/** The property by which the operator's page finds a client's or a policy's stacks. Another copy of the library can read it. */
export const StacksId = Symbol.for("effect-resilience/Stacks")

/** A plan as one function, for when nobody listens and for when somebody does. */
interface Runs {
  readonly quiet: Run
  readonly watched: Run
}

const tracked =
  (attempt: Run): Run =>
  (self, call, fiber) =>
    call.ledger!.track(deferred(attempt, self, call), fiber)

const runsOf = (
  steps: ReadonlyArray<PlannedStage>,
  observed: Observed,
  hasLedger: boolean,
  isRouted?: boolean
): Runs => {
  const noted = (attempt: Run): Run => (hasLedger ? tracked(attempt) : attempt)
  const reported =
    (attempt: Run): Run =>
    (self, call, fiber) => {
      const hub = hubOf(fiber)
      if (hub === undefined) return attempt(self, call, fiber)
      return observe(deferred(attempt, self, call), fiber, hub, observed, call, frameOf(fiber).try.number)
    }
  return {
    quiet: foldSteps(steps, noted, isRouted),
    watched: foldSteps(steps, (attempt) => reported(noted(attempt)), isRouted)
  }
}

const sharedIn = ({ steps }: Plan): string | undefined =>
  steps.find(({ settings }) => settings !== undefined && isShared(settings))?.stage.name

/** One named policy: the plan in force, and the state that outlasts plans. */
export class Stack implements HealthSource {
  readonly name: string
  /** Undefined if the spec has no predicate and no `onDiscard`. */
  newLedger: ((env: Env) => Ledger) | undefined
  /** Set for an HTTP client, whose keys are origins or endpoints. */
  keySpace: KeySpace | undefined
  private readonly store: StoreService | undefined
  private readonly state: StageState = ownState()
  /** An engine outlives its stage's removal: its waiters drain, and adding the stage again finds its state. */
  private readonly engines = new Map<Stage, AnyEngine>()
  private plan!: Plan
  private observed!: Observed
  private measured!: Measured
  private closed = false
  /** For plain calls, and then, once needed, for those with timeouts of their own, with `keys`, and with both. */
  private runs!: Array<Runs>
  /** Made by the first call with `keys`. */
  private router: Router | undefined

  constructor(spec: ReadSpec, path: string = "", store?: StoreService) {
    this.name = spec.name ?? DEFAULT_NAME
    this.store = store
    this.adopt(this.prepare(spec, path), undefined)
  }

  get spec(): ReadSpec {
    return this.plan.spec
  }

  /** The spec, with each stage's defaults filled in. */
  get inForce(): object {
    const { spec, steps } = this.plan
    const own = Object.entries(spec).filter(([key, value]) => key !== "name" && value !== false)
    return Object.fromEntries([...own, ...steps.map(({ options, stage }) => [stage.name, options])])
  }

  /** A stage that needs a `Store` from its callers. */
  get sharedStage(): string | undefined {
    return this.store === undefined ? sharedIn(this.plan) : undefined
  }

  apply(self: AnyEffect, call: Call): AnyEffect {
    return withCaller(deferred(this.start, self, call), call)
  }

  /** Checks the whole spec, and changes nothing. With `env`, a policy that starts to share must find a `Store` there. */
  prepare(spec: ReadSpec, path: string = "", env?: Env): Plan {
    const { name, state } = this
    if (spec.name !== undefined && spec.name !== name)
      throw invalid(O.at(path, "name"), spec.name, `"${name}": a policy keeps its name`)
    const plan = planFor(spec, path, { name, state }, (stage) => this.engines.get(stage)!)
    const shared = sharedIn(plan)
    if (env !== undefined && shared !== undefined && this.sharedStage === undefined) {
      if ((this.store ?? storeIn(env)) === undefined) throw noStore(O.at(path, shared))
    }
    return plan
  }

  /** Puts a plan in force. `env` is absent only for the first. */
  adopt(plan: Plan, env: Env | undefined): void {
    const { name } = this
    const before = env && this.inForce
    const { steps } = (this.plan = plan)
    for (const { settings, stage } of steps) {
      if (stage.stateful === undefined) continue
      if (this.engines.has(stage)) this.engines.get(stage)!.configure(settings!, env!)
      else this.engines.set(stage, stage.stateful.definition.create(name, settings!, this.store))
    }
    for (const [stage, engine] of this.engines)
      engine.retired = this.closed || !steps.some((step) => step.stage === stage)
    const parts = steps.map(({ stage }) => this.engines.get(stage)?.part ?? { stage: stage.name })
    this.measured = { name, parts: plan.spec.balance === true ? [...parts, { stage: "balance" }] : parts }
    const whenResult = steps.find((step) => step.whenResult !== undefined)?.whenResult
    this.observed = { name, source: this, whenResult }
    this.newLedger = ledgersFor(plan, name)
    this.runs = [runsOf(steps, this.observed, this.newLedger !== undefined)]
    if (env === undefined) return
    hubOf(env)?.track(env, this.measured)
    hubOf(env)?.emit(env, { _tag: "Reconfigured", name, changes: changesBetween(before!, this.inForce) })
  }

  reconfigure(spec: unknown, env: Env): void {
    this.change(specKind.read(spec, ""), env)
  }

  change(spec: ReadSpec, env: Env): void {
    this.adopt(this.prepare(spec, "", env), env)
  }

  /** Whether a stage that is on takes this option from a call. */
  takes(callOption: keyof CallOptions): boolean {
    return this.plan.steps.some(({ stage }) => callOption in stage.callOptions)
  }

  /** Whether a caller that has `own` calls with `key` under way can add one, without overflowing a stage. */
  hasRoomFor(key: string, own: number): boolean {
    const { steps } = this.plan
    const tries = steps.reduce((product, { triesAtOnce = 1 }) => product * triesAtOnce, 1)
    return steps.every(({ stage }) => this.engines.get(stage)?.hasRoomFor(key, (own + 1) * tries) ?? true)
  }

  /** Undefined while the stage is off. */
  engine<E extends AnyEngine>(stage: StatefulStage<string, E>): E | undefined {
    return this.spec[stage.name as StageName] ? (this.engines.get(stage) as E) : undefined
  }

  /** The engines of the stages that are on. */
  get activeEngines(): ReadonlyArray<AnyEngine> {
    return this.plan.steps.flatMap(({ stage }) => this.engines.get(stage) ?? [])
  }

  /** The controls of a stage that is on. They come from this copy of the library, whose clock the stage runs on. */
  methodsOf(name: StageName): object {
    const { stage } = this.plan.steps.find((step) => step.stage.name === name)!
    return methodsOn(stage.stateful!.definition, this.engines.get(stage)!)
  }

  describe(): Description {
    return {
      name: this.name,
      stages: this.plan.steps.map(({ options, stage }) => ({
        stage: stage.name as StageName,
        options: toJson(options)
      }))
    }
  }

  report(env: Env): Readonly<Record<string, StageHealth>> {
    if (this.closed) return {}
    const parts = this.plan.steps.map(({ options, stage }): [string, StageHealth] => [
      stage.name,
      this.engines.get(stage)?.health(env, options) ?? { degraded: false, report: { options } }
    ])
    return { ...Object.fromEntries(parts), ...(this.router && { balance: this.router.health(env) }) }
  }

  close(): void {
    this.closed = true
    for (const engine of this.engines.values()) engine.dispose()
  }

  private readonly start: Run = (self, call, fiber) => {
    if (this.newLedger === undefined) return this.run(self, call, fiber)
    const noted = call.ledger === undefined ? { ...call, ledger: this.newLedger(fiber) } : call
    return Effect.onExitPrimitive(this.run(self, noted, fiber), (exit) => noted.ledger!.end(exit))
  }

  private run(self: AnyEffect, given: Call, fiber: AnyFiber): AnyEffect {
    if (given.keys === undefined && frameOf(fiber).try.picked !== undefined) {
      // The key of an enclosing call is not this call's.
      const frame = new Frame(outerFrame(fiber))
      frame.try = { ...frame.try, picked: undefined }
      return inFrame(
        Effect.withFiber((inner) => this.run(self, given, inner)),
        frame
      )
    }
    const call = given.keys === undefined ? given : this.withRoute(given, fiber)
    const hub = hubOf(fiber)
    const { quiet, watched } = this.runsFor(Boolean(call.timeout || call.totalTimeout), call.route !== undefined)
    if (hub === undefined) return quiet(self, call, fiber)
    hub.track(fiber, this.measured)
    return observe(deferred(watched, self, call), fiber, hub, this.observed, call)
  }

  private withRoute(call: Call, env: Env): Call {
    if (call.key !== undefined) throw invalid("options.key", call.key, "no key, since each try has one of the keys")
    return { ...call, route: new KeyRoute((this.router ??= new Router(this.name)), this.plan, call, env) }
  }

  private runsFor(isTimed: boolean, isRouted: boolean): Runs {
    return (this.runs[Number(isTimed) + 2 * Number(isRouted)] ??= runsOf(
      isTimed ? this.withTimeouts() : this.plan.steps,
      this.observed,
      this.newLedger !== undefined,
      isRouted
    ))
  }

  /** The plan with both timeout stages, for a call that brings a timeout of its own. */
  private withTimeouts(): ReadonlyArray<PlannedStage> {
    const endless = this.prepare({ timeout: Infinity, totalTimeout: Infinity }).steps
    return stages.flatMap((stage) => [...this.plan.steps, ...endless].find((step) => step.stage === stage) ?? [])
  }
}
