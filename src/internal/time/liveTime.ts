/**
 * The default clock's monotonic time, read so that it also follows a test runner's fake timers. Vitest and Jest fake
 * `performance` and start it at 0 for each test. `node:test` leaves it real, and fakes `Date` or only `setTimeout`.
 * Through all of that, the time given here never goes back, since clients often outlive a test.
 */
import { ON_WORKERS } from "../platform/workers.ts"

const isDateMocked = (): boolean => (Date as { readonly isMock?: boolean }).isMock === true

/** Whether a test runner has replaced the timers, so that nothing on them runs until the test advances them. */
export const timersAreFake = (): boolean => "clock" in setTimeout || isDateMocked()

/** A mocked date before 1973 is taken to have started at 0, as it does by default. */
const EARLY_DATE_MS = 1e11

const startsAtZero = (reading: number): boolean => {
  const { clock } = setTimeout as { readonly clock?: { readonly performance?: { now(): number } } }
  return isDateMocked() ? reading < EARLY_DATE_MS : clock?.performance?.now() === reading
}

/** Fields, since V8 allocates for each fraction that is put in a variable of a module. */
const time = {
  /** The highest given so far. A timer that has fired may have put it ahead of the source. */
  latest: 0,
  /** Added to the source's readings. A whole number, so that fake times stay exact. */
  offset: 0,
  lastReading: 0
}
let lastMockDate: unknown
let lastSetTimeout: unknown

const changeSource = (reading: number, mockDate: unknown): void => {
  const { latest } = time
  // Fake time that starts at 0 may have been advanced before this first look at it. That time has passed.
  if (setTimeout !== lastSetTimeout && startsAtZero(reading)) time.offset = Math.ceil(latest)
  else if (mockDate !== lastMockDate) time.offset = Math.ceil(latest - reading)
  else time.offset = Math.max(time.offset, Math.ceil(latest - reading))
  lastMockDate = mockDate
  lastSetTimeout = setTimeout
}

export const liveNow = (): number => {
  const mockDate = isDateMocked() ? Date : undefined
  const reading = mockDate === undefined ? performance.now() : Date.now()
  // On Workers each request has its own reading, which may lag another's. That is no new source.
  if (setTimeout !== lastSetTimeout || mockDate !== lastMockDate || (reading < time.lastReading && !ON_WORKERS))
    changeSource(reading, mockDate)
  time.lastReading = reading
  return (time.latest = Math.max(time.latest, reading + time.offset))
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
  const followsTimers = time.latest > time.lastReading + time.offset
  if (early > ROUNDING_MS && early <= EARLY_MS && !followsTimers) return early
  time.latest = Math.max(time.latest, at)
  return 0
}

/** Whether real timers are running, and so the time that has passed says how the event loop is doing. */
export const isRealTime = (): boolean => !ON_WORKERS && !timersAreFake() && liveNow() <= time.lastReading + time.offset
