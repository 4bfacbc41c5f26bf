/** Runs a history against every check. */
import { inspect } from "node:util"
import { agreement } from "./checks/agreement.ts"
import { endings } from "./checks/endings.ts"
import { limits } from "./checks/limits.ts"
import { differences } from "./checks/sameInEffect.ts"
import { drawHistory, type History } from "./history.ts"
import { run } from "./run.ts"
import { shrink } from "./shrink.ts"

const checks = { ...endings, ...limits, ...agreement }
const SAME_IN_EFFECT = "the Promise client and Effect agree"

export const checkNames = [...Object.keys(checks), SAME_IN_EFFECT]

/** For each check that fails, its first complaint. */
export const failuresOf = async (history: History, seed: number) => {
  const failures = new Map<string, string>()
  const note = (name: string, [complaint]: Iterable<string>, prefix = "") => {
    if (complaint !== undefined && !failures.has(name)) failures.set(name, prefix + complaint)
  }
  const promises = await run(history, seed, "promises")
  for (const [name, check] of Object.entries(checks)) note(name, check(promises))
  if (history.inEffect) {
    const effect = await run(history, seed, "effect")
    for (const [name, check] of Object.entries(checks)) note(name, check(effect), "in Effect, ")
    note(SAME_IN_EFFECT, differences(promises, effect))
  }
  return failures
}

/** For each check that fails, the seeds that it fails on. */
export const search = async (from: number, count: number) => {
  const seeds: Record<string, Array<number>> = {}
  for (let seed = from; seed < from + count; seed++) {
    for (const name of (await failuresOf(drawHistory(seed), seed)).keys()) (seeds[name] ??= []).push(seed)
    // Lets the process report an unhandled rejection, and collect what is held weakly.
    await new Promise(setImmediate)
  }
  return seeds
}

/** The complaint, the smallest history found that still fails the check, and the command that replays it. */
export const explain = async (seed: number, check: string) => {
  const history = await shrink(drawHistory(seed), async (candidate) => (await failuresOf(candidate, seed)).has(check))
  return [
    (await failuresOf(history, seed)).get(check),
    inspect(history, { depth: Infinity, breakLength: 120, compact: 10 }),
    `Replay: npm run simulate -- 1 --from ${seed}`
  ].join("\n")
}
