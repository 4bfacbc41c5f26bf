/**
 * Checks that programs written against each release work with today's build.
 *
 *     npm run check:release [-- types | values | upgrade | tests [part of a file's path]]
 */
import { buildRelease, installToday, scratch } from "./builds.ts"
import { releases } from "./releases.ts"
import { checkTests } from "./tests.ts"
import { checkTypes } from "./types.ts"
import { checkUpgrade } from "./upgrade.ts"
import { checkValues } from "./values.ts"

const parts = { types: checkTypes, values: checkValues, upgrade: checkUpgrade, tests: checkTests }
const [only, filter] = process.argv.slice(2)
const chosen = Object.entries(parts).filter(([name]) => only === undefined || name === only)
if (chosen.length === 0) throw new Error(`Unknown part "${only}": expected one of ${Object.keys(parts).join(", ")}`)

const today = installToday(`${scratch}/today`)
const history = releases.map(buildRelease)
let failed = false
for (const released of history) {
  for (const [name, check] of chosen) {
    const { problems, summary } = await check({ released, history, today, filter }).catch((error: Error) => ({
      summary: "could not finish",
      problems: [error.stack ?? String(error)]
    }))
    console.log(`${problems.length === 0 ? "ok" : "FAILED"} ${released.commit} ${name}: ${summary}`)
    for (const problem of problems) console.log(problem.replace(/^/gm, "  "))
    failed ||= problems.length > 0
  }
}
// Vitest sets the code for excused failures too.
process.exitCode = failed ? 1 : 0
