export interface Release {
  readonly commit: string
  /** How many tests it has. A run that finds another number has lost some. */
  readonly tests: number
}

/** Every released commit. */
export const releases: ReadonlyArray<Release> = [
  // The first release.
  { commit: "4cbbeb0", tests: 716 }
]
