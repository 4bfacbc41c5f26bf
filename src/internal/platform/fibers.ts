import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import type { AnyFiber } from "./env.ts"

/** Starts `effect` at once in a fiber of its own. The caller answers for its requirements and for ending it. */
export const spawn = <A, E, R>(context: Context.Context<never>, effect: Effect.Effect<A, E, R>): Fiber.Fiber<A, E> =>
  Effect.runForkWith(context)(effect as Effect.Effect<A, E>)

/** Waits for `fiber` to end, however it does. */
export const awaitEnd = (fiber: AnyFiber): Effect.Effect<void> => Effect.asVoid(Fiber.await(fiber))

/** Effect has no public way to ask what these say. test/nesting.test.ts fails if a release of it changes them. */
interface FiberInternals {
  readonly _parent?: unknown
  readonly _observers?: ReadonlyArray<unknown>
  readonly interruptible?: boolean
}

/**
 * Whether the code that forked `fiber` waits for it or ends it, as with `forkChild`, `Effect.all` and `race`. It is false
 * for background work from `forkDetach` and `forkScoped`, unless something has joined that.
 */
export const isAwaited = (fiber: AnyFiber): boolean => {
  const { _observers, _parent } = fiber as FiberInternals
  const state = Context.getOrUndefined(fiber.context, Scope.Scope)?.state
  const isScoped = state?._tag === "Open" && (state.finalizerKey === fiber || state.finalizers?.has(fiber) === true)
  // The scope that owns a fiber observes it too.
  return _parent !== undefined || (_observers?.length ?? 0) > Number(isScoped)
}

export const isInterruptible = (fiber: AnyFiber): boolean => (fiber as FiberInternals).interruptible !== false
