/** A history is a spec and what its users do, as data. This file draws one from a seed. */
import { InvalidOptionsError, Resilience } from "../../src/index.ts"
import { controls } from "./controls.ts"
import { Dice } from "./dice.ts"
import { callOptions, drawFrom, KEYS, specOptions, stageOptions, streamCallOptions, TENANTS } from "./options.ts"
import { withRoutes } from "./routes.ts"
import { type Feature, themes } from "./themes.ts"

export type Spec = Readonly<Record<string, any>>

/** What one try does, in this order. With no `ms` and no `nested`, the try ends before its function returns. */
export interface Work {
  /** Blocks the event loop for this long. */
  readonly stall?: number
  readonly reportCost?: number
  readonly ms?: number
  /** Made with the try's signal. If this call fails, the try throws the same error. */
  readonly nested?: Plan
  /** The nested call goes to the other client. */
  readonly crosses?: true
  /** The results are "ok" (the default) and "bad". The rest are thrown, and "busy" asks to retry after a wait. */
  readonly gives?: "bad" | "down" | "notFound" | "busy"
  readonly ignoresSignal?: true
  /** In a stream, how many items come before the end. Each takes `ms`. */
  readonly items?: number
}

/** One call. */
export interface Plan {
  readonly options?: Readonly<Record<string, any>>
  /** The work of each try. Later tries succeed at once. */
  readonly tries?: ReadonlyArray<Work>
  readonly abortAfter?: number
  /** A listener aborts the call at this event, counted from the call's start. */
  readonly abortAtEvent?: number
  /** Goes through `wrap`, with the caller's signal as an argument. */
  readonly wrapped?: true
  /** The wrapped function has the caller's signal from a closure, so `wrap` cannot put the try's in its place. */
  readonly closesOver?: true
  /** In place of the signal, the argument is an object with these fields, and `wrap` makes the cache key from it. */
  readonly sortBy?: string
  readonly stream?: { resume?: true; idleTimeout?: number; leaveAfter?: number; readMs?: number }
}

/** A step has one of `call`, `control`, `reconfigure` and `dispose`. */
export interface Step {
  readonly at?: number
  /** Goes to a second client, which has the same spec and the same store. */
  readonly onReplica?: true
  readonly call?: Plan
  readonly control?: { readonly name: keyof typeof controls; readonly key?: string }
  /** Stages that replace those of the first spec. */
  readonly reconfigure?: Spec
  readonly dispose?: { readonly drain?: number }
}

export interface History {
  readonly spec?: Spec
  readonly steps?: ReadonlyArray<Step>
  readonly listens?: true
  readonly telemetry?: true
  /** There is a second client. Without it, what is meant for that one goes to the first. */
  readonly hasReplica?: true
  /** The function of this option throws, or else gives a promise that its stage cannot wait for. */
  readonly mistake?: { readonly option: string; readonly throws?: true }
  readonly yieldEvery?: number
  /** The history also runs in Effect, so it has nothing that only the Promise client can do. */
  readonly inEffect?: true
  /** After the history, the dependency is well but answers "not found". */
  readonly recoversWith?: "notFound"
}

/** Far longer than any timeout that is drawn. Work always ends, so a call that never settles is the library's fault. */
const HANG_MS = 2000

export const isValid = (spec: Spec) => {
  try {
    Resilience.standard(spec)
    return true
  } catch (error) {
    if (error instanceof InvalidOptionsError) return false
    throw error
  }
}

const given = <T>(fields: { [K in keyof T]: T[K] | false | undefined }) =>
  Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined && value !== false)) as T

export const drawHistory = (seed: number): History => {
  const dice = new Dice(seed)
  const theme = dice.chance(0.5) ? dice.pick(themes) : undefined
  const inEffect = dice.chance(0.3)
  const listens = dice.chance(theme ? 0.9 : 0.7)

  // Each history leaves out many of the features, so that the others meet more often.
  const isOn = (name: Feature, share = 0.5) => theme?.does.includes(name) || dice.chance(theme ? share / 3 : share)
  const feature = (name: Feature, share: number, isPossible = isOn(name)) => {
    const boost = theme?.does.includes(name) ? 2 : 1
    return () => isPossible && dice.chance(share * boost)
  }
  const ofPromises = (name: Feature, share: number) => feature(name, share, !inEffect && isOn(name))
  const hasReplica = isOn("onReplica", 0.2)
  const aborts = feature("aborts", 0.3)
  const abortsInListener = ofPromises("abortsInListener", listens ? 0.3 : 0)
  const disposes = ofPromises("disposes", 0.06)
  const endures = feature("endures", 0.3, isOn("endures", 0))
  const hangs = feature("hangs", 0.15)
  const ignores = ofPromises("ignores", 0.3)
  const looks = feature("looks", 0.5)
  const nests = feature("nests", 0.3)
  const onReplica = feature("onReplica", 0.3, hasReplica)
  const reconfigures = feature("reconfigures", 0.1)
  const reports = feature("reports", 0.3)
  const stalls = feature("stalls", 0.25, !inEffect && isOn("stalls", 0.15))
  const streams = feature("streams", 0.3)
  const usesControl = feature("usesControl", 0.2)
  const wraps = ofPromises("wraps", 0.3)
  // Many calls ask for one thing, as they must for an entry to go through several loads.
  const repeats = isOn("repeats", 0.1)
  // Enough calls to fill a queue, and for a quantile to be trusted.
  const crowds = isOn("crowds", 0)
  const namesTenant = feature("tenants", 0.45, isOn("tenants", 0.1))
  const fails = isOn("fails", 0) ? 0.7 : dice.pick([0.1, 0.4, 0.8])
  const stageShare = dice.pick(theme ? [0, 0.15] : [0.15, 0.3, 0.6])
  const optionShare = dice.pick([0.1, 0.3])
  const callShare = dice.pick(repeats ? [0, 0.05] : [0.05, 0.3])
  const span = dice.pick(repeats ? [10, 60, 150] : [1, 10, 60])

  // Round times make things happen together. Two runs can be compared only until they do.
  const time = (ms: number) => (inEffect ? Math.round((ms + dice.next()) * 1000) / 1000 : ms)
  const soon = () => time(dice.pick([0, 1, 5, 10, 10, 20, 30, 50, 120]))

  const drawStage = (spec: Spec, name: string, needs: ReadonlyArray<string> = []): Spec => {
    const table = stageOptions[name]!
    const needed = Object.fromEntries(Object.entries(table).filter(([option]) => needs.includes(`${name}.${option}`)))
    for (let draws = 0; draws < 50; draws++) {
      const options = { ...drawFrom(dice, table, optionShare), ...drawFrom(dice, needed, 1), ...theme?.sets?.[name] }
      const stage = { [name]: Object.keys(options).length === 0 || options }
      if (isValid(stage)) return isValid({ ...spec, ...stage }) ? stage : {}
    }
    return {}
  }
  const stages = Object.keys(stageOptions)
  const spec: Spec = {}
  for (const name of stages) {
    const isNeeded = theme?.has.some((each) => each.split(".")[0] === name)
    if (isNeeded || dice.chance(stageShare / (name === "chaos" ? 3 : 1)))
      Object.assign(spec, drawStage(spec, name, theme?.has))
  }

  if (dice.chance(0.4)) Object.assign(spec, drawFrom(dice, specOptions, 1))

  const drawMistake = () => {
    const options = Object.entries(spec).flatMap(([name, stage]) =>
      typeof stage === "function"
        ? name
        : Object.keys(stage).flatMap((option) => (typeof stage[option] === "function" ? `${name}.${option}` : []))
    )
    if (options.length === 0) return undefined
    const option = dice.pick(options)
    const cannotWait = /\.(when|unless|keepResult|keepError)/.test(option) && !option.startsWith("retry.when")
    return given<History["mistake"] & {}>({ option, throws: !cannotWait || dice.chance(0.5) })
  }

  const drawWork = (depth: number, isStream: boolean): Work => {
    if (isStream && endures()) return { ms: time(HANG_MS), items: 3, gives: "down" }
    const nested = depth < 2 && !isStream && nests() && drawCall(depth + 1)
    return given<Work>({
      stall: stalls() && dice.pick([5, 40]),
      reportCost: reports() && dice.pick([0, 1, 4]),
      ms: hangs() ? time(HANG_MS) : dice.chance(0.85) && soon(),
      nested,
      crosses: nested && onReplica(),
      gives: dice.chance(fails) && dice.pick(["bad", "bad", "down", "down", "notFound", "busy"] as const),
      ignoresSignal: ignores(),
      items: isStream && dice.pick([0, 1, 3])
    })
  }

  const drawCall = (depth: number): Plan => {
    const isTop = depth === 0
    const wrapped = isTop && wraps()
    const stream = isTop && !wrapped && streams()
    const streamOptions = { resume: [true], idleTimeout: [26], leaveAfter: [1, 2], readMs: [time(15)] }
    return given<Plan>({
      options: {
        ...drawFrom(dice, stream ? streamCallOptions : callOptions, callShare),
        ...(repeats && !stream && { cacheKey: "x" }),
        ...(namesTenant() && { tenant: dice.pick(TENANTS) })
      },
      tries: dice.several(3, () => drawWork(wrapped ? Infinity : depth, stream)),
      abortAfter: isTop && aborts() && soon(),
      abortAtEvent: isTop && abortsInListener() && dice.pick([1, 1, 2, 3, 5]),
      wrapped,
      closesOver: wrapped && dice.chance(0.5),
      sortBy: wrapped && dice.chance(0.3) && dice.pick(["name,age", "age,name"]),
      stream: stream && drawFrom(dice, streamOptions, 0.4)
    })
  }

  const drawAction = (): Step => {
    const usable = Object.keys(controls).filter((name) => name.split(".")[0]! in spec) as Array<keyof typeof controls>
    if (usable.length > 0 && usesControl())
      return { control: { name: dice.pick(usable), ...drawFrom(dice, { key: KEYS }, callShare) } }
    if (disposes()) return { dispose: drawFrom(dice, { drain: [0, 25, 500] }, 0.6) }
    if (!reconfigures()) return { call: drawCall(0) }
    const name = dice.pick([...stages.filter((each) => each in spec), dice.pick(stages)])
    return { reconfigure: dice.chance(0.2) ? { [name]: false } : drawStage(spec, name) }
  }

  const drawStep = () =>
    given<Step>({ at: time(5 * Math.floor(dice.next() * span)), onReplica: onReplica(), ...drawAction() })
  const steps = [14, ...(repeats ? [10] : []), ...(crowds ? [40] : [])].flatMap((most) => dice.several(most, drawStep))
  // A look at the state, a little after some of the calls.
  for (const { at, call } of steps.slice()) {
    for (const name of ["bulkhead.state", "rateLimit.state"] as const) {
      if (!call || !(name.split(".")[0]! in spec) || !looks()) continue
      const control = given<Step["control"] & {}>({ name, key: call.options!.key })
      steps.push({ at: time(at! + dice.pick([2, 12, 37, 72, 142])), control })
    }
  }
  const history = given<History>({
    spec,
    steps: steps.sort((a, b) => a.at! - b.at!),
    listens,
    hasReplica,
    mistake: dice.chance(0.1) && drawMistake(),
    telemetry: dice.chance(0.1),
    yieldEvery: !inEffect && dice.chance(0.2) && dice.pick([5, 8, 13]),
    inEffect,
    recoversWith: dice.chance(0.2) && "notFound"
  })
  return dice.chance(0.2) ? withRoutes(history, dice) : history
}
