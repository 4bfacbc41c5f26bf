import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"

/** Enters a policy and stays inside it until the scope closes. If entering fails or is interrupted, nothing is held. */
export const enterForScope = <E>(
  enter: (inside: Effect.Effect<never>) => Effect.Effect<never, E>
): Effect.Effect<void, E, Scope.Scope> =>
  Effect.uninterruptibleMask((restore) => {
    const entered = Deferred.makeUnsafe<void, E>()
    const inside = Effect.andThen(Deferred.succeed(entered, undefined), Effect.never)
    return Effect.flatMap(
      Effect.forkScoped(
        Effect.suspend(() => enter(inside)),
        { startImmediately: true }
      ),
      (holder) => {
        holder.addObserver((exit) => Deferred.doneUnsafe(entered, exit))
        return Effect.onInterrupt(restore(Deferred.await(entered)), () => Fiber.interrupt(holder))
      }
    )
  })
