/** Imports the modules that its arguments name, in turn, and tells its parent how each one ended. */
import "./offline.ts"
import { setImmediate } from "node:timers/promises"
import { inspect } from "node:util"
import * as scenery from "./scenery.ts"

export interface Ended {
  readonly error?: string
}

Object.assign(globalThis, scenery)
// Keeps the process alive while a block waits for ever, so that this is reported as a hang.
process.on("disconnect", () => process.exit(1))

for (const url of process.argv.slice(2)) {
  const ended: Ended = await import(url).then(
    () => ({}),
    (error: unknown) => ({ error: inspect(error) })
  )
  // Lets a stray rejection end the process while its block still takes the blame.
  await setImmediate()
  await new Promise((resolve) => process.send!(ended, resolve))
}
process.exit()
