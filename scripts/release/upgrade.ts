/** Runs a release and today's build against one store, as in a rolling upgrade. */
import type * as Root from "effect-resilience"
import { type Build, load } from "./builds.ts"
import type { Comparison, Verdict } from "./part.ts"
import { type Scenario, sharing, snapshot } from "./scenarios.ts"
import { type Defer, type StoreKind, stores } from "./stores.ts"

/** Runs the scenarios on an empty store, so that `first` is the build that makes the SQL table. Gives those that failed. */
const failuresOn = async (
  store: StoreKind,
  [first, second]: readonly [Build, Build],
  scenarios: Record<string, Scenario>
): Promise<Array<string>> => {
  const cleanups: Array<() => unknown> = []
  const defer: Defer = (cleanup) => void cleanups.unshift(cleanup)
  try {
    const connect = await store.start(defer)
    const replicaOf = async (build: Build): Promise<(spec: Root.Spec) => Root.SpecClient> => {
      const { Resilience } = await load<typeof Root>(build, "effect-resilience")
      const layer = await connect(build)
      return (spec) => {
        const client = Resilience.toPromise(spec, { layer })
        defer(client.dispose)
        return client
      }
    }
    const [a, b] = [await replicaOf(first), await replicaOf(second)]
    const failures: Array<string> = []
    for (const [title, run] of Object.entries(scenarios)) {
      // The name has characters that a store must escape.
      const name = `${title}: é`
      const finished = run((spec) => [a({ ...spec, name }), b({ ...spec, name })])
      const stuck = new Promise((_, reject) => setTimeout(reject, 60_000, new Error("It did not end")).unref())
      await Promise.race([finished, stuck]).catch((error: Error) => failures.push(`${title}: ${String(error)}`))
    }
    return failures
  } finally {
    for (const cleanup of cleanups) await cleanup()
  }
}

export const checkUpgrade = async ({ released, today }: Comparison): Promise<Verdict> => {
  const orders = [
    { order: "release first", builds: [released, today], scenarios: { ...sharing, snapshot } },
    { order: "today first", builds: [today, released], scenarios: sharing }
  ] as const
  const usable = stores.filter(({ entry }) => released.entries.has(entry))
  const problems = usable.length === 0 ? ["The release has no store's entry point"] : []
  let count = 0
  for (const store of usable)
    for (const { builds, order, scenarios } of orders) {
      const failures = await failuresOn(store, builds, scenarios)
      problems.push(...failures.map((failure) => `${store.name}, ${order}, ${failure}`))
      count += Object.keys(scenarios).length
    }
  return { summary: `${count} scenarios on ${usable.map(({ name }) => name).join(", ")}`, problems }
}
