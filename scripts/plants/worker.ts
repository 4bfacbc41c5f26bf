/** Runs seeds from 0, and reports each. It is bundled with the planted copy of the library. */
import { parentPort, workerData } from "node:worker_threads"
import { drawHistory } from "../../test/simulation/history.ts"
import { failuresOf } from "../../test/simulation/simulate.ts"

export interface Progress {
  readonly seed: number
  /** Those that failed. */
  readonly checks: ReadonlyArray<string>
}

for (let seed = 0; seed < (workerData as number); seed++) {
  const failures = await failuresOf(drawHistory(seed), seed)
  parentPort!.postMessage({ seed, checks: [...failures.keys()] } satisfies Progress)
}
