/** A policy that is retuned from a file while calls wait in it. */
import assert from "node:assert/strict"
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { parseEnv } from "node:util"
import { InvalidOptionsError, Resilience, Spec } from "effect-resilience"

const file = join(await mkdtemp(join(tmpdir(), "live-config-")), ".env")
const save = (limit: string): Promise<void> =>
  writeFile(file, `MAIL_RATE_LIMIT_LIMIT=${limit}\nMAIL_RATE_LIMIT_PER=1 Hour\nMAIL_RATE_LIMIT_MAX_WAIT=1 day\n`)
const load = async (): Promise<Spec> =>
  Spec.fromEnv("MAIL", parseEnv(await readFile(file, "utf8")), { name: "mail", timeout: "2s" })

await save("2")
const mail = Resilience.toPromise(await load())
const sending = Promise.all(Array.from({ length: 10 }, (_, id) => mail.execute(() => id)))
console.log("At 2 an hour, waiting:", (await mail.rateLimiter.state()).queued)

// Call this on SIGHUP, or from a file watcher.
const reload = async (): Promise<void> => {
  try {
    await mail.reconfigure(await load())
    console.log("Now in force:", JSON.stringify(mail.describe().stages[0]))
  } catch (error) {
    if (!(error instanceof InvalidOptionsError)) throw error
    console.log("Kept the old settings.", error.message)
  }
}

await save("lots")
await reload()
assert.equal((await mail.rateLimiter.state()).queued, 8)

await save("100000")
await reload()
console.log("Sent:", (await sending).length)
await rm(join(file, ".."), { recursive: true })
