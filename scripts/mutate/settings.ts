/** What the script tells the processes that Stryker starts. */
export interface Settings {
  /** Test files, in the order in which they run. */
  readonly tests: ReadonlyArray<string>
  /** How many of the area's mutants to run: a number, a percentage such as "3%", or "all". */
  readonly sample: string
  readonly seed: string
  /** A test has hung once its thread has had nothing to do for this long. */
  readonly idleMs: number
  /** The port of the area's PostgreSQL on loopback, if the area has one. */
  readonly postgresPort: number | undefined
}

export const share = (settings: Settings): void => void (process.env.MUTATE_SETTINGS = JSON.stringify(settings))

export const shared = (): Settings => JSON.parse(process.env.MUTATE_SETTINGS!) as Settings
