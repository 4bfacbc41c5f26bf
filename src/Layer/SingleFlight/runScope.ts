import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import type { Env } from "../../internal/platform/env.ts"

/**
 * The scope of a run that calls share. It lasts while the run does, and then for as long as the scope of any caller
 * that got the result, since the result may be a resource of it.
 */
export class RunScope {
  readonly scope = Scope.makeUnsafe()
  private users = 1

  /** Keeps it open until the caller's own scope closes. Call it before the run has left. */
  lendTo(caller: Env): Effect.Effect<void> | undefined {
    const scope = Context.getOrUndefined(caller.context, Scope.Scope)
    // Most runs acquire nothing, and must not each leave a finalizer in a scope that lasts as long as the program.
    if (scope === undefined || this.scope.state._tag !== "Open") return undefined
    this.users++
    return Scope.addFinalizerExit(scope, (exit) => this.leave(exit) ?? Effect.void)
  }

  leave(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> | undefined {
    return --this.users === 0 ? Scope.closeUnsafe(this.scope, exit) : undefined
  }
}
