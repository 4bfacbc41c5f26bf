import { relative, resolve } from "node:path"
import { defineConfig } from "vitest/config"
import { BaseSequencer, type TestSpecification } from "vitest/node"
import { shared } from "./scripts/mutate/settings.ts"

const { tests } = shared()

const placeOf = ({ moduleId }: TestSpecification): number => tests.indexOf(relative(".", moduleId))

/** A mutant's run ends at the first failure, so the files that are most likely to fail go first. */
class AsListed extends BaseSequencer {
  override async sort(files: Array<TestSpecification>): Promise<Array<TestSpecification>> {
    return files.toSorted((a, b) => placeOf(a) - placeOf(b))
  }
}

export default defineConfig({
  resolve: {
    alias: [{ find: /^.*\/scripts\/postgres-server\.ts$/, replacement: resolve("scripts/mutate/postgres-server.ts") }]
  },
  test: {
    include: [...tests],
    runner: "scripts/mutate/runner.ts",
    sequence: { sequencer: AsListed },
    // Each mutant gets a new thread, in which all its test files share one copy of the library.
    isolate: false,
    // A test on the real clock can fail under load, which would count as a kill.
    retry: 1,
    testTimeout: 120_000,
    hookTimeout: 30_000
  }
})
