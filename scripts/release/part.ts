/** What each part of the check is given, and what it gives back. */
import type { Build, Release } from "./builds.ts"

export interface Comparison {
  readonly released: Release
  /** Every release, oldest first. */
  readonly history: ReadonlyArray<Release>
  readonly today: Build
  readonly filter: string | undefined
}

export interface Verdict {
  readonly summary: string
  readonly problems: ReadonlyArray<string>
}
