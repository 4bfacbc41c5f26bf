/** A single policy through `toPromise`, beside the first release, which is built from git history. */
import { Resilience, type Spec } from "effect-resilience"
import { buildRelease, load } from "../scripts/release/builds.ts"
import { releases } from "../scripts/release/releases.ts"
import { type Case, compare, executing } from "./rounds.ts"
import type { Row } from "./table.ts"

const specs: Readonly<Record<string, Spec>> = {
  Breaker: { circuitBreaker: true },
  Retry: { retry: true },
  Bulkhead: { bulkhead: { concurrency: 100 } },
  Timeout: { timeout: "10s" },
  "Token bucket": { rateLimit: { limit: 1e12, per: "1s" } }
}

export const release = async (): Promise<Array<Row>> => {
  const first = await load<{ Resilience: typeof Resilience }>(buildRelease(releases[0]!), "effect-resilience")
  const cases: Record<string, Case> = {}
  for (const [name, spec] of Object.entries(specs)) {
    cases[name] = executing(Resilience.toPromise(spec))
    cases[`released ${name}`] = executing(first.Resilience.toPromise(spec))
  }
  return compare(
    cases,
    Object.keys(specs).map((name) => [
      `${name} alone, \`toPromise\``,
      name,
      "our first release",
      `released ${name}`,
      1.5
    ])
  )
}
