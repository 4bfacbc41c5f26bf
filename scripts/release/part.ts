/** What each part of the check is given, and what it gives back. */
import type { Build } from "./builds.ts"
import type { Release } from "./releases.ts"

export interface Comparison {
  readonly release: Release
  readonly released: Build
  readonly today: Build
  readonly filter: string | undefined
}

export interface Verdict {
  readonly summary: string
  readonly problems: ReadonlyArray<string>
}
