/** Shows that the simulation can fail: it must catch each bug of bugs.ts, planted in a bundled copy of the library. */
import { on } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { parseArgs } from "node:util"
import { Worker } from "node:worker_threads"
import { drawHistory } from "../../test/simulation/history.ts"
import { failuresOf } from "../../test/simulation/simulate.ts"
import { bugs } from "./bugs.ts"
import { bundleWith, plant } from "./plant.ts"
import type { Progress } from "./worker.ts"

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { seeds: { type: "string", default: "20000" } }
})
const seeds = Number(values.seeds)
const chosen = bugs.filter(({ name }) => name.includes(positionals[0] ?? ""))
if (!Number.isInteger(seeds) || seeds < 1 || chosen.length === 0) {
  console.error("Usage: npm run simulate:plants -- [text in a bug's name] [--seeds 20000]")
  process.exit(2)
}

/** A seed takes milliseconds, unless the bug has made an endless loop. */
const STUCK_MS = 30_000

/** The first seed and check that fail with the bug, and hold without it. */
const hunt = async (bundle: string): Promise<string | undefined> => {
  const worker = new Worker(bundle, { workerData: seeds })
  let isStuck = false
  const watchdog = setTimeout(() => ((isStuck = true), void worker.terminate()), STUCK_MS)
  try {
    for await (const [message] of on(worker, "message", { close: ["exit"] })) {
      const { checks, seed } = message as Progress
      watchdog.refresh()
      if (checks.length === 0) continue
      const without = await failuresOf(drawHistory(seed), seed)
      const check = checks.find((name) => !without.has(name))
      if (check !== undefined) return `seed ${seed}, ${check}`
    }
    return isStuck ? "a seed never ends" : undefined
  } finally {
    clearTimeout(watchdog)
    await worker.terminate()
  }
}

const folder = mkdtempSync(join(tmpdir(), "plants-"))
let caught = 0
try {
  for (const [index, bug] of chosen.entries()) {
    const sources = plant(bug)
    if (typeof sources === "string") {
      console.log(`✗ ${bug.name}: NOT PLANTED, since ${sources}. Update it in scripts/plants/bugs.ts`)
      continue
    }
    const how = await hunt(await bundleWith(sources, join(folder, `${index}.mjs`)))
    if (how !== undefined) caught++
    console.log(how === undefined ? `✗ ${bug.name}: MISSED in ${seeds} seeds` : `✓ ${bug.name}: ${how}`)
  }
} finally {
  rmSync(folder, { recursive: true })
}
console.log(`${caught} of ${chosen.length} caught`)
if (caught < chosen.length) process.exitCode = 1
