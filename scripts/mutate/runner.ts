/** Runs the tests in Stryker's worker thread. */
import { performance } from "node:perf_hooks"
import { clearInterval, setInterval } from "node:timers"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { type RunnerTestCase, TestRunner } from "vitest"
import "./loopback.ts"
import { shared } from "./settings.ts"

// A worker thread refuses the `--expose-gc` option.
setFlagsFromString("--expose-gc")
globalThis.gc ??= runInNewContext("gc") as NodeJS.GCFunction

const { idleMs } = shared()

/** Many mutants make a test hang. Only idle time counts as hanging, so a test that is short of CPU is not failed. */
export default class extends TestRunner {
  async runTask(test: RunnerTestCase): Promise<void> {
    const start = performance.eventLoopUtilization()
    const { promise: hung, reject } = Promise.withResolvers<never>()
    const timer = setInterval(() => {
      if (performance.eventLoopUtilization(start).idle > idleMs) reject(new Error("The test has hung"))
    }, 250)
    try {
      await Promise.race([TestRunner.getTestFn(test)(), hung])
    } finally {
      clearInterval(timer)
    }
  }
}
