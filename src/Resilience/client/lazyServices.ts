import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import { spawn } from "../../internal/platform/fibers.ts"
import { guarded } from "../../internal/call/guarded.ts"
import { ifRequestEnds } from "../../internal/call/heartbeat.ts"
import { mailbox } from "../../internal/platform/workers.ts"

type Services = Context.Context<never>
type Waiting = (answer: Effect.Effect<Services, unknown>) => void

/** A layer that is built when a call first needs it, and again by the next call if that fails. */
export class LazyServices {
  built: Services | undefined
  building: Fiber.Fiber<Services, unknown> | undefined
  private readonly layer: Layer.Layer<never, unknown>
  private readonly base: Services
  private readonly scope: Scope.Scope
  private readonly waiting = new Set<Waiting>()

  constructor(layer: Layer.Layer<never, unknown>, base: Services, scope: Scope.Scope) {
    this.layer = layer
    this.base = base
    this.scope = scope
  }

  /** The build goes on if its callers leave. */
  readonly get: Effect.Effect<Services, unknown> = Effect.suspend(() => {
    let own: Waiting | undefined
    return guarded(
      Effect.callback<Services, unknown>((resume) => {
        if (this.built !== undefined) return resume(Effect.succeed(this.built))
        const post = mailbox()
        this.waiting.add((own = (answer) => post(() => resume(answer))))
        if (this.building === undefined) this.build()
      }),
      () => void this.waiting.delete(own!)
    )
  })

  private build(): void {
    const scope = Scope.forkUnsafe(this.scope)
    const built = Effect.onError(Layer.buildWithScope(this.layer, scope), (cause) =>
      Scope.close(scope, Exit.failCause(cause))
    )
    const building = (this.building = spawn(
      this.base,
      Effect.map(built, (services) => Context.merge(this.base, services))
    ))
    const end = (exit?: Exit.Exit<Services, unknown>): void => {
      heartbeat?.cancel()
      if (this.building !== building) return
      this.building = undefined
      if (exit !== undefined && Exit.isSuccess(exit)) this.built = exit.value
      const waiting = [...this.waiting]
      this.waiting.clear()
      for (const answer of waiting) answer(exit ?? this.get)
    }
    const heartbeat = ifRequestEnds(end)
    building.addObserver(end)
  }
}
