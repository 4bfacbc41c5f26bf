/** Runs test/Store/turmoil on each store, for as many seconds as asked. */
import { parseArgs } from "node:util"
import { stores, turmoil } from "../test/Store/turmoil/turmoil.ts"

const refuse = (message: string): never => {
  console.error(`${message}\nUsage: npm run stress:stores -- <seconds> [--seed N] [--store NAME]`)
  return process.exit(2)
}
const wholeNumber = (name: string, text: string, least: number): number =>
  /^\d+$/.test(text) && Number(text) >= least
    ? Number(text)
    : refuse(`${name} must be a whole number of ${least} or more, and is "${text}"`)

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { seed: { type: "string", default: String(Math.floor(Math.random() * 1e9)) }, store: { type: "string" } }
})
const seconds = wholeNumber("The number of seconds", positionals[0] ?? "60", 1)
const seed = wholeNumber("--seed", values.seed, 0)
const names = Object.keys(stores) as Array<keyof typeof stores>
const chosen = names.filter((name) => name.toLowerCase() === (values.store ?? name).toLowerCase())
if (chosen.length === 0) refuse(`--store must be one of ${names.join(", ")}, and is "${values.store}"`)

// The servers and processes are ended on exit, which a signal would skip.
for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => process.exit(1))

console.log(`Seed ${seed}, ${seconds} s of faults on each store`)
for (const store of chosen) {
  const { calls, faults, problems, recoveryMs } = await turmoil(store, seconds, seed)
  console.log(
    `${problems.length === 0 ? "✓" : "✗"} ${store}: ${faults} faults, ${calls} calls, ${recoveryMs} ms to recover`
  )
  for (const problem of problems) console.log(`  ${problem}`)
  if (problems.length > 0) process.exitCode = 1
}
