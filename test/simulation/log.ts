/** All that a user could see of one run of a history. The checks read only this. */
import type { ResilienceEvent } from "../../src/index.ts"
import type { History, Plan, Spec, Step, Work } from "./history.ts"
import type { Moment, World } from "./world.ts"

/** `value` is the error if `failed`. */
export interface Ending extends Moment {
  readonly failed: boolean
  readonly value: any
}

export interface Call {
  /** "3" is the call of the fourth step, "3/1" is its first try, and "3/1." is the call nested in that try. */
  readonly id: string
  readonly plan: Plan
  readonly options: NonNullable<Plan["options"]>
  readonly replica: number
  readonly parent: Try | undefined
  readonly start: Moment
  readonly tries: Array<Try>
  readonly items: Array<any>
  /** Set if the caller aborted before the call had ended. */
  aborted?: Moment & { readonly reason: unknown }
  end?: Ending
}

export interface Try {
  readonly id: string
  readonly call: Call
  readonly work: Work
  readonly start: Moment
  readonly fencingToken: number | undefined
  /** Which of the call's `keys` the try was told to go to. */
  readonly picked: string | undefined
  /** Whose circuit, permits and quota it uses. */
  readonly key: string | undefined
  firstItem?: Moment
  aborted?: Moment & { readonly reason: unknown }
  end?: Ending
}

/** A step that is no call. `released` is when a control gave back what it held. */
export interface Action {
  readonly step: Step
  readonly replica: number
  readonly start: Moment
  end?: Ending
  released?: Moment
}

export type Form = "promises" | "effect"

export const RETRY_AFTER_MS = 33

export class Log {
  readonly history: History
  readonly form: Form
  readonly world: World
  /** The first spec, and each that a step asks for. */
  readonly specs: ReadonlyArray<Spec>
  readonly calls: Array<Call> = []
  readonly tries: Array<Try> = []
  readonly actions: Array<Action> = []
  readonly events: Array<Moment & { replica: number; event: ResilienceEvent; call: Call | undefined }> = []
  /** Each use of a function in the spec, by the function's name. */
  readonly asked: Array<Moment & { name: string; about: any; isMistaken: boolean }> = []
  /** What watched.ts gives for each function, so that one which several stages or specs have stays one function. */
  readonly wrappers = new Map<unknown, unknown>()
  readonly loggedErrors: Array<unknown> = []
  /** How long the event loop was blocked in all. Any timer may be this late. */
  stalledMs = 0
  lastActivity = 0
  /** Once this is set, events and the uses of functions are not logged. */
  isOver = false
  /** What was found after the history. Nothing is if a call never settled. */
  after?: { timersAtLastEnd: Array<number>; timers: Array<number>; held: Array<string>; unwell: Array<string> }

  constructor(history: History, form: Form, world: World) {
    const { spec = {}, steps = [] } = history
    this.history = history
    this.form = form
    this.world = world
    this.specs = [spec, ...steps.flatMap(({ reconfigure }) => (reconfigure ? { ...spec, ...reconfigure } : []))]
  }

  /** The stage's options, if it is on and no step changes it. */
  steady(stage: string) {
    const options = this.specs[0]![stage]
    return options && this.specs.every((spec) => spec[stage] === options) ? (Object(options) as Spec) : undefined
  }

  /** Whether any spec has the stage, or this option of it. */
  ever(stage: string, option?: string) {
    return this.specs.some((spec) => (option === undefined ? spec[stage] : spec[stage]?.[option]))
  }

  /** A cost is in tokens if the limiter always has that unit. */
  cost(amount: number) {
    return this.specs.every(({ rateLimit }) => rateLimit?.limits?.some(({ unit }: any) => unit))
      ? { tokens: amount }
      : amount
  }

  /** The options to make the call with. Events name their call through `data`. */
  optionsOf(call: Call) {
    const { cost } = call.options
    return { ...call.options, ...(cost !== undefined && { cost: this.cost(cost) }), data: call }
  }

  startCall(id: string, plan: Plan, replica: number, parent?: Try) {
    // `wrap` cannot make a cache key from a signal.
    const options = {
      ...(plan.wrapped && { cacheKey: "x" }),
      ...plan.options,
      ...(plan.sortBy && { cacheKey: plan.sortBy })
    }
    const call: Call = { id, plan, options, replica, parent, start: this.now(), tries: [], items: [] }
    this.calls.push(call)
    return call
  }

  startNested(parent: Try) {
    const { call, id, work } = parent
    return this.startCall(
      `${id}.`,
      work.nested!,
      this.history.hasReplica && work.crosses ? 1 - call.replica : call.replica,
      parent
    )
  }

  startTry(call: Call, fencingToken: number | undefined, picked: string | undefined) {
    const work = call.plan.tries?.[call.tries.length] ?? {}
    const [id, key] = [`${call.id}/${call.tries.length + 1}`, call.options.keys ? picked : call.options.key]
    const attempt: Try = { id, call, work, start: this.now(), fencingToken, picked, key }
    call.tries.push(attempt)
    this.tries.push(attempt)
    this.world.now += work.stall ?? 0
    this.stalledMs += work.stall ?? 0
    return attempt
  }

  /** Ends the try as its work says. Each result and error names the try that it came `from`. */
  finish(attempt: Try) {
    const kind = attempt.work.gives ?? "ok"
    const fields = { kind, from: attempt.id, ...(kind === "busy" && { retryAfterMs: RETRY_AFTER_MS }) }
    const failed = kind !== "ok" && kind !== "bad"
    return this.end(attempt, failed, failed ? Object.assign(new Error(kind), fields) : fields)
  }

  /** A stream's items are numbered from 1, and a resumed try goes on after `last`. */
  item(attempt: Try, last: { number: number } | undefined) {
    const now = this.now()
    attempt.firstItem ??= now
    return { kind: "item", from: attempt.id, number: (last?.number ?? 0) + 1 }
  }

  end(what: { end?: Ending }, failed: boolean, value?: unknown) {
    return (what.end ??= { ...this.now(), failed, value })
  }

  abort(what: Call | Try, reason: unknown) {
    what.aborted ??= { ...this.now(), reason }
  }

  now() {
    this.lastActivity = this.world.now
    return this.world.moment()
  }
}
