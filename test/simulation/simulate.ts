/** Runs a history against every check. */
import { inspect } from "node:util"
import { agreement } from "./checks/agreement.ts"
import { breaker } from "./checks/breaker.ts"
import { cache } from "./checks/cache.ts"
import { callbacks, mistakes } from "./checks/callbacks.ts"
import { endings } from "./checks/endings.ts"
import { gauges } from "./checks/gauges.ts"
import { keys } from "./checks/keys.ts"
import { limits } from "./checks/limits.ts"
import { liveness } from "./checks/liveness.ts"
import { loads } from "./checks/loads.ts"
import { refusals } from "./checks/refusals.ts"
import { retry } from "./checks/retry.ts"
import { differences } from "./checks/sameInEffect.ts"
import { tenants } from "./checks/tenants.ts"
import { drawHistory, type History } from "./history.ts"
import type { Form } from "./log.ts"
import { run } from "./run.ts"
import { shrink } from "./shrink.ts"
import { timelineOf } from "./timeline.ts"

/** These hold also when one of the spec's functions is broken. */
const sturdy = { ...liveness, ...mistakes }
const checks = {
  ...sturdy,
  ...endings,
  ...limits,
  ...refusals,
  ...tenants,
  ...retry,
  ...keys,
  ...gauges,
  ...breaker,
  ...cache,
  ...loads,
  ...callbacks,
  ...agreement
}
const SAME_IN_EFFECT = "the Promise client and Effect agree"
const NOTHING_ESCAPES = "no error escapes to the process"
const IN_EFFECT = "in Effect, "

export const checkNames = [...Object.keys(checks), SAME_IN_EFFECT, NOTHING_ESCAPES]

/** For each check that fails, its first complaint. */
export const failuresOf = async (history: History, seed: number) => {
  const failures = new Map<string, string>()
  const note = (name: string, [complaint]: Iterable<string>, prefix = "") => {
    if (complaint !== undefined && !failures.has(name)) failures.set(name, prefix + complaint)
  }
  const checked = async (form: Form) => {
    const log = await run(history, seed, form)
    for (const [name, check] of Object.entries(history.mistake ? sturdy : checks))
      note(name, check(log), form === "effect" ? IN_EFFECT : "")
    return log
  }
  const escaped = (error: unknown) => note(NOTHING_ESCAPES, [inspect(error)])
  process.on("unhandledRejection", escaped).on("uncaughtException", escaped)
  try {
    const promises = await checked("promises")
    const effect = history.inEffect && (await checked("effect"))
    // What a function throws is a defect in Effect, and a failure with promises.
    if (effect && !history.mistake) note(SAME_IN_EFFECT, differences(promises, effect))
  } catch (error) {
    escaped(error)
  }
  // Lets the process report an unhandled rejection, and collect what is held weakly.
  await new Promise(setImmediate)
  process.off("unhandledRejection", escaped).off("uncaughtException", escaped)
  return failures
}

/** For each check that fails, the seeds that it fails on. */
export const search = async (from: number, count: number) => {
  const seeds: Record<string, Array<number>> = {}
  for (let seed = from; seed < from + count; seed++) {
    for (const name of (await failuresOf(drawHistory(seed), seed)).keys()) (seeds[name] ??= []).push(seed)
  }
  return seeds
}

/** The complaint, the smallest history found that still fails the check, what happens in it, and the command that replays it. */
export const explain = async (seed: number, check: string) => {
  const history = await shrink(drawHistory(seed), async (candidate) => (await failuresOf(candidate, seed)).has(check))
  const complaint = (await failuresOf(history, seed)).get(check)
  const forms: Array<Form> =
    check === SAME_IN_EFFECT ? ["promises", "effect"] : [complaint?.startsWith(IN_EFFECT) ? "effect" : "promises"]
  const timelines: Array<string> = []
  for (const form of check === NOTHING_ESCAPES ? [] : forms)
    timelines.push(`With ${form}:`, ...timelineOf(await run(history, seed, form)))
  return [
    complaint,
    inspect(history, { depth: Infinity, breakLength: 120, compact: 10 }),
    ...timelines,
    `Replay: npm run simulate -- 1 --from ${seed}`
  ].join("\n")
}
