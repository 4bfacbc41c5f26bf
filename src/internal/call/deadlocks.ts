/**
 * Finds calls that wait for each other. A call that waits inside a hold keeps that hold from ending. A set of such waits
 * is a deadlock if each wants something that only the holds which the set keeps could give.
 */
import type { AnyFiber } from "../platform/env.ts"
import { isAwaitedBy } from "./awaited.ts"
import { type Hold, holdsAround, innermostHold } from "./holds.ts"

/** A mistake in the program, which no retry can mend. */
export class DeadlockError extends Error {}

/** The lock, the permits or the shared run that a call waits for. */
export interface Wanted extends Pick<Hold, "owner" | "key"> {
  /** Whether the wait can never end if holds with this weight in all never do. Default: if there is any such hold. */
  readonly isHopeless?: ((stuck: number) => boolean) | undefined
  /** Set if the call has another way to its result. Such a wait is given up before any other. */
  readonly isOptional?: boolean | undefined
  /** Moves the call to the front of its queue. */
  readonly hurry?: (() => void) | undefined
  readonly giveUp: () => void
}

type Waits = Set<NestedWait>

/** By owner and key: the waits that keep one of that key's holds from ending. */
const blockers = new WeakMap<object, Map<string, Waits>>()

const blockersOf = ({ key, owner }: Wanted | Hold): Waits | undefined => blockers.get(owner)?.get(key)

/** The waits that stand between a call and what it wants, directly or through other waits. */
const obstaclesTo = (wanted: Wanted): Waits => {
  const groups = new Set([blockersOf(wanted)])
  for (const group of groups) for (const wait of group ?? []) groups.add(blockersOf(wait.wanted))
  return new Set([...groups].flatMap((group) => [...(group ?? [])]))
}

/** Leaves out the waits that can end, then those that can end after them, and so on. */
const stuckAmong = (waits: ReadonlyArray<NestedWait>): ReadonlyArray<NestedWait> => {
  const weights = new Map<Waits | undefined, number>()
  for (const hold of new Set(waits.flatMap(({ blocked }) => blocked))) {
    if (!hold.released) weights.set(blockersOf(hold), (weights.get(blockersOf(hold)) ?? 0) + hold.weight)
  }
  const stuck = waits.filter(({ blocked, wanted }) => {
    const weight = weights.get(blockersOf(wanted)) ?? 0
    return blocked.length > 0 && weight > 0 && (wanted.isHopeless?.(weight) ?? true)
  })
  return stuck.length === waits.length ? stuck : stuckAmong(stuck)
}

/** The wait of a call that is inside a hold. Cancel it when the wait ends. */
export class NestedWait {
  readonly wanted: Wanted
  /** The holds whose holders wait for this call. */
  blocked: ReadonlyArray<Hold> = []
  private cancelled = false

  constructor(fiber: AnyFiber, wanted: Wanted) {
    this.wanted = wanted
    // A fiber that has only just been forked is not yet known to be awaited.
    void Promise.resolve().then(() => this.cancelled || this.begin(fiber))
  }

  /** Looks again at all that stands in its way, after a limit or the number of holders has fallen. */
  recheck(): void {
    void Promise.resolve().then(() => stuckAmong([...obstaclesTo(this.wanted)]).forEach((wait) => wait.check()))
  }

  cancel(): void {
    this.cancelled = true
    for (const hold of this.blocked) {
      const waits = blockersOf(hold)
      if (waits?.delete(this) === true && waits.size === 0) blockers.get(hold.owner)!.delete(hold.key)
    }
    this.blocked = []
  }

  private begin(fiber: AnyFiber): void {
    this.blocked = holdsAround(fiber).filter((hold) =>
      isAwaitedBy(hold.fiber!, fiber, (each) => holdsAround(each).includes(hold))
    )
    for (const hold of this.blocked) {
      const byKey = blockers.get(hold.owner) ?? new Map<string, Waits>()
      blockers.set(hold.owner, byKey.set(hold.key, (blockersOf(hold) ?? new Set<NestedWait>()).add(this)))
    }
    this.check()
  }

  private check(): void {
    const obstacles = obstaclesTo(this.wanted)
    if (!obstacles.has(this)) return
    // What these calls' callers hold is idle until they have run.
    for (const { wanted } of obstacles) wanted.hurry?.()
    const stuck = stuckAmong([...obstacles])
    if (!stuck.includes(this)) return
    const victim = [this, ...stuck].find(({ wanted }) => wanted.isOptional) ?? this
    victim.cancel()
    victim.wanted.giveUp()
    this.check()
  }
}

/** Call it as a call begins to wait. A call that is inside no hold can be part of no deadlock. */
export const watchForDeadlock = (fiber: AnyFiber, wanted: Wanted): NestedWait | undefined =>
  innermostHold(fiber) && new NestedWait(fiber, wanted)
