/** Runs the simulation of the whole stack on as many seeds as asked. docs/architecture.md describes it. */
import { parseArgs } from "node:util"
import { explain, search } from "../test/simulation/simulate.ts"

const wholeNumber = (name: string, text: string, least: number): number => {
  if (/^\d+$/.test(text) && Number(text) >= least) return Number(text)
  console.error(`${name} must be a whole number of ${least} or more, and is "${text}"`)
  return process.exit(2)
}

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: {
    from: { type: "string", default: String(Math.floor(Math.random() * 1e9)) },
    check: { type: "string", default: "" },
    examples: { type: "string", default: "1" }
  }
})
const count = wholeNumber("The number of seeds", positionals[0] ?? "10000", 1)
const from = wholeNumber("--from", values.from, 0)
const examples = wholeNumber("--examples", values.examples, 0)

console.log(`Seeds ${from} to ${from + count - 1}`)
const start = performance.now()
const failures = Object.entries(await search(from, count))
console.log(
  `${Math.round((count * 1000) / (performance.now() - start))} a second. Checks that fail: ${failures.length}`
)

for (const [check, seeds] of failures) {
  process.exitCode = 1
  console.log(`\n✗ ${check}: ${seeds.length} of ${count} (${seeds.slice(0, 5).join(", ")})`)
  if (!check.includes(values.check)) continue
  for (const seed of seeds.slice(0, examples)) console.log(await explain(seed, check))
}
