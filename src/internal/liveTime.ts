/**
 * The default clock's monotonic time, read so that it also follows a test runner's fake timers. Vitest and Jest fake
 * `performance` and start it at 0 for each test. `node:test` leaves it real, and fakes `Date` or only `setTimeout`.
 * Through all of that, the time given here never goes back, since clients often outlive a test.
 */
import { ON_WORKERS } from "./workers.ts"

const isDateMocked = (): boolean => (Date as { readonly isMock?: boolean }).isMock === true

/** Whether a test runner has replaced the timers, so that nothing on them runs until the test advances them. */
export const timersAreFake = (): boolean => "clock" in setTimeout || isDateMocked()

/** A mocked date before 1973 is taken to have started at 0, as it does by default. */
const EARLY_DATE_MS = 1e11

const startsAtZero = (reading: number): boolean => {
  const { clock } = setTimeout as { readonly clock?: { readonly performance?: { now(): number } } }
  return isDateMocked() ? reading < EARLY_DATE_MS : clock?.performance?.now() === reading
}

/** The highest time given so far. A timer that has fired may have put it ahead of the source. */
let latest = 0
/** Added to the source's readings. A whole number, so that fake times stay exact. */
let offset = 0
let lastReading = 0
let lastMockDate: unknown
let lastSetTimeout: unknown

export const liveNow = (): number => {
  const mockDate = isDateMocked() ? Date : undefined
  const reading = mockDate === undefined ? performance.now() : Date.now()
  // Fake time that starts at 0 may have been advanced before this first look at it. That time has passed.
  if (setTimeout !== lastSetTimeout && startsAtZero(reading)) offset = Math.ceil(latest)
  else if (mockDate !== lastMockDate) offset = Math.ceil(latest - reading)
  // On Workers each request has its own reading, which may lag another's. That is no new source.
  else if (setTimeout !== lastSetTimeout || (reading < lastReading && !ON_WORKERS))
    offset = Math.max(offset, Math.ceil(latest - reading))
  lastMockDate = mockDate
  lastSetTimeout = setTimeout
  lastReading = reading
  return (latest = Math.max(latest, reading + offset))
}

/** Real timers count whole milliseconds, and so fire up to this much before their time. */
const EARLY_MS = 1.5
const ROUNDING_MS = 1e-3

/**
 * Called when a timer that was set for `at` fires. Gives the time still to wait, if it is a real timer that came a little
 * early. One that is much too early is fake, or the source is coarse: then the timer is right, and time moves to `at`.
 */
export const timerFired = (at: number): number => {
  const early = at - liveNow()
  const followsTimers = latest > lastReading + offset
  if (early > ROUNDING_MS && early <= EARLY_MS && !followsTimers) return early
  latest = Math.max(latest, at)
  return 0
}
