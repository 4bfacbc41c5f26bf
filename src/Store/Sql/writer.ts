/** Writes changes to rows in batches, so that trouble with one row stays with that row. */
import type { Signal } from "./drivers.ts"
import { isBadValue, isLockTimeout } from "./errors.ts"
import { AGAIN, Failed, Lane, type Sized } from "./lane.ts"
import { held, idsOf, type Program, type RowChange, type RowId, SWEEP, write } from "./transactions.ts"
import { writeUnlocked } from "./unlocked.ts"

export type Run = <A>(program: (target: RowId) => Program<A>, signal: Signal) => Promise<A>

type Change = RowChange & Sized
type Results = Promise<ReadonlyArray<unknown>>

/** Expired rows are swept by a transaction that is under way anyway: after this long, or half a sweep's worth of new rows. */
const SWEEP_GAP_MS = 10_000
/** A lock on a polled row makes the other processes lose their writes too. So such a row is locked only after this many losses in a row. */
const MOST_LOSSES = 3
/** Once another process has changed a row between our read and our write, transactions take locks for this long. */
const CONTENDED_MS = 1000
/** A batch waits for a row for this share of the timeout. Then the row's changes wait apart from the others. */
const LOCK_WAIT_SHARE = 0.1

const checksumOf = (id: string): number => {
  let sum = 0
  for (let index = 0; index < id.length; index++) sum += id.charCodeAt(index)
  return sum
}

/** Writes the changes. If the database refuses a value, the batch is halved until only that value's row fails. */
const apartIfRefused = async (
  changes: ReadonlyArray<RowChange>,
  written: (changes: ReadonlyArray<RowChange>) => Promise<ReadonlyArray<unknown>>
): Promise<ReadonlyArray<unknown>> => {
  try {
    return await written(changes)
  } catch (error) {
    const ids = idsOf(changes)
    if (ids.length === 1 || !isBadValue(error)) return changes.map(() => new Failed(error))
    const first = new Set(ids.slice(0, ids.length >> 1))
    const half = async (isFirst: boolean): Promise<Array<unknown>> => [
      ...(await apartIfRefused(
        changes.filter(({ id }) => first.has(id) === isFirst),
        written
      ))
    ]
    const [head, tail] = [await half(true), await half(false)]
    return changes.map(({ id }) => (first.has(id) ? head : tail).shift())
  }
}

export class Writer {
  private readonly run: Run
  private readonly target: RowId
  private readonly lanes: ReadonlyArray<Lane<Change>>
  /** For the rows that another session holds, and how many changes of each wait there. */
  private readonly patient: Lane<Change>
  private readonly held = new Map<string, number>()
  private sweptAt = -Infinity
  private unswept = 0

  constructor(target: RowId, run: Run) {
    const { dialect, patienceMs } = (this.target = target)
    this.run = run
    // With two, PostgreSQL works on one batch while this process prepares the other. A row always has the same lane.
    this.lanes = Array.from({ length: dialect === "postgres" ? 2 : 1 }, () => this.quickLane())
    this.patient = new Lane(patienceMs, (changes, signal) =>
      apartIfRefused(changes, async (some) => (await run((place) => write(place, some, false), signal)).results)
    )
  }

  add(change: Change): Promise<unknown> {
    return this.laneOf(change).add(change)
  }

  abandon(change: Change): void {
    this.laneOf(change).abandon(change)
    this.patient.abandon(change)
  }

  private laneOf({ id }: Change): Lane<Change> {
    return this.lanes[checksumOf(id) % this.lanes.length]!
  }

  private quickLane(): Lane<Change> {
    const { dialect, patienceMs } = this.target
    const lockWaitMs = LOCK_WAIT_SHARE * patienceMs
    let [losses, hasWritten, locksUntil] = [0, true, -Infinity]
    const written = async (changes: ReadonlyArray<RowChange>, signal: Signal): Results => {
      const now = performance.now()
      const sweeps = this.unswept >= SWEEP / 2 || (hasWritten && now - this.sweptAt > SWEEP_GAP_MS)
      if (sweeps) [this.sweptAt, this.unswept] = [now, 0]
      const locks = sweeps || now < locksUntil || dialect === "sqlite" || changes.some((each) => each.needsTransaction)
      const { added, changed, results, swept } = await this.run(
        (target) => (locks ? write : writeUnlocked)({ ...target, lockWaitMs }, changes, sweeps),
        signal
      )
      // A sweep that was full has left more to do, so the next batch sweeps too.
      this.unswept += swept === SWEEP ? SWEEP : added
      hasWritten = changed > 0
      const lost = changes.filter((_, index) => results[index] === AGAIN)
      losses = lost.length === 0 ? 0 : lost.every(({ isPolled }) => isPolled) ? losses + 1 : MOST_LOSSES
      if (losses >= MOST_LOSSES) locksUntil = performance.now() + CONTENDED_MS
      // A lock is a write. So after a batch of refusals, the next batch reads first.
      else if (!hasWritten) locksUntil = -Infinity
      return results
    }
    const aroundHeld = async (changes: ReadonlyArray<RowChange>, signal: Signal): Results => {
      try {
        return await written(changes, signal)
      } catch (error) {
        if (!isLockTimeout(error)) throw error
        const ids = await this.run((target) => held(target, idsOf(changes)), signal)
        const isKnown = changes.some(({ id }) => ids.includes(id))
        // A row that is still being inserted cannot be seen, and then all must wait.
        return changes.map((each) => (!isKnown || ids.includes(each.id) ? this.setApart(each) : AGAIN))
      }
    }
    return new Lane(patienceMs, async (changes, signal) => {
      const apart = changes.map((change) => (this.held.has(change.id) ? this.setApart(change) : undefined))
      const free = changes.filter((_, index) => apart[index] === undefined)
      const results = free.length === 0 ? [] : [...(await apartIfRefused(free, (some) => aroundHeld(some, signal)))]
      return apart.map((waiting) => waiting ?? results.shift())
    })
  }

  private setApart(change: Change): Promise<unknown> {
    const count = (step: number): void => {
      const waiting = (this.held.get(change.id) ?? 0) + step
      if (waiting > 0) this.held.set(change.id, waiting)
      else this.held.delete(change.id)
    }
    count(1)
    const result = this.patient.add(change)
    const ended = (): void => count(-1)
    void result.then(ended, ended)
    return result
  }
}
