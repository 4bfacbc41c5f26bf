/** Three processes on one machine share a rate limit and a lock through a SQLite file. It needs no server. */
import assert from "node:assert/strict"
import { execFile } from "node:child_process"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { DatabaseSync } from "node:sqlite"
import { promisify } from "node:util"
import { Resilience } from "effect-resilience"
import { SqlStoreLayer } from "effect-resilience/sql"

const [file] = process.argv.slice(2)

if (file === undefined) {
  const dir = mkdtempSync(join(tmpdir(), "resilience-example-"))
  const workers = [1, 2, 3].map(() =>
    promisify(execFile)(process.execPath, [import.meta.filename, join(dir, "shared.db")])
  )
  const tokens = (await Promise.all(workers)).map(({ stdout }) => JSON.parse(stdout) as Array<number>)
  rmSync(dir, { recursive: true })
  console.log(`Of 30 calls under a limit of 12, the processes made ${tokens.map(({ length }) => length).join(", ")}`)
  assert.equal(new Set(tokens.flat()).size, 12)
} else {
  const vendor = Resilience.toPromise(
    { name: "vendor", lock: { shared: true }, rateLimit: { limit: 12, per: "1h", shared: true, onStoreError: "fail" } },
    { layer: SqlStoreLayer({ client: new DatabaseSync(file), commandTimeout: "10s" }) }
  )
  const calls = await Promise.allSettled(
    Array.from({ length: 10 }, () => vendor.execute(({ fencingToken }) => fencingToken))
  )
  console.log(JSON.stringify(calls.flatMap((call) => (call.status === "fulfilled" ? [call.value] : []))))
}
