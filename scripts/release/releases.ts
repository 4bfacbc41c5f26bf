/** Every released commit, oldest first. */
export const releases: ReadonlyArray<string> = [
  "4cbbeb0",
  // The first with the SQL store.
  "d85cd3e"
]
