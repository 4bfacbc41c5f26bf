/**
 * Tells a fiber that its parent waits for from background work. Effect has no public way to ask that, so this file, and
 * no other, reads two private fields of a fiber. It tries them on sample fibers before it trusts them.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberHandle from "effect/FiberHandle"
import * as FiberMap from "effect/FiberMap"
import * as FiberSet from "effect/FiberSet"
import type { AnyFiber } from "../platform/env.ts"
import { spawn } from "../platform/fibers.ts"
import { Frame, frameOf } from "./frame.ts"

interface PrivateFields {
  /** Set by `forkChild`. */
  readonly _parent?: unknown
  /** Whatever waits for the fiber observes it, as `Fiber.join`, `Effect.all` and `race` do. So does a scope that owns it. */
  readonly _observers?: ReadonlyArray<unknown>
}

const hasParent = (fiber: AnyFiber): boolean => (fiber as PrivateFields)._parent !== undefined

/** Two observers have the same text if the same function of Effect's made them. */
const observersOf = (fiber: AnyFiber): Array<string> => Array.from((fiber as PrivateFields)._observers ?? [], String)

/** The observers with which scopes and collections own their fibers. Undefined if the private fields have changed. */
const findOwners = (): ReadonlySet<string> | undefined => {
  const sampling = Effect.gen(function* () {
    const [child, detached] = [yield* Effect.forkChild(Effect.never), yield* Effect.forkDetach(Effect.never)]
    const owned = [
      yield* Effect.forkScoped(Effect.never),
      Fiber.runIn(Effect.runFork(Effect.never), yield* Effect.scope),
      yield* FiberSet.run(yield* FiberSet.make(), Effect.never),
      yield* FiberMap.run(yield* FiberMap.make(), 0, Effect.never),
      yield* FiberHandle.run(yield* FiberHandle.make(), Effect.never)
    ].map(observersOf)
    const works = hasParent(child) && !hasParent(detached) && owned.every(({ length }) => length > 0)
    detached.interruptUnsafe()
    return works ? new Set(owned.flat()) : undefined
  })
  const exit = Effect.runSyncExit(Effect.scoped(sampling))
  return Exit.isSuccess(exit) ? exit.value : undefined
}

let known: { readonly owners: ReadonlySet<string> | undefined } | undefined

const WARNING =
  "effect-resilience cannot tell background fibers from awaited ones with this version of Effect. Work that is forked " +
  "inside a lock, bulkhead or circuit breaker now counts as part of that call. Please update effect-resilience."

/** If it cannot tell, it says yes: a call that is refused with a clear error is better than a call that hangs. */
const isAwaited = (fiber: AnyFiber): boolean => {
  if (known === undefined) {
    known = { owners: findOwners() }
    if (known.owners === undefined) spawn(fiber.context, Effect.logWarning(WARNING))
  }
  const { owners } = known
  return owners === undefined || hasParent(fiber) || observersOf(fiber).some((observer) => !owners.has(observer))
}

/**
 * Whether `owner` waits for `fiber`, through every fork between them. `isInside` tells the fibers that are still within
 * what `owner` runs.
 */
export const isAwaitedBy = (owner: AnyFiber, fiber: AnyFiber, isInside: (fiber: AnyFiber) => boolean): boolean => {
  if (fiber === owner) return true
  if (!isAwaited(fiber)) return false
  let frame: Frame | undefined = frameOf(fiber)
  while (frame !== undefined && frame.spawner === undefined) frame = frame.parent
  return frame === undefined || !isInside(frame.spawner!) || isAwaitedBy(owner, frame.spawner!, isInside)
}
