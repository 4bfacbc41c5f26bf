import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type { DisposedError } from "../../Errors.ts"
import { Frame, withFrame } from "../../internal/call/frame.ts"
import { tryBehind } from "../../internal/call/signal.ts"
import { WaitQueue } from "../../internal/collections/waitQueue.ts"
import * as O from "../../internal/options/options.ts"
import { type AnyEffect, envOf } from "../../internal/platform/env.ts"
import { makeError } from "../../internal/text/errorClasses.ts"
import { nowOf } from "../../internal/time/time.ts"
import { setTimer } from "../../internal/time/timers.ts"
import { CurrentHub, Hub } from "../../Telemetry/hub.ts"
import { sinksOf, telemetry, type TelemetryOptions } from "../../Telemetry/index.ts"
import { type Listener, listener, sinkOf } from "../../Telemetry/listener.ts"
import { ThrowsAreFailures } from "../callContext.ts"
import { CallFrame } from "./callFrame.ts"
import { LazyServices } from "./lazyServices.ts"
import { RunningCall } from "./runningCall.ts"

/** The options of `Resilience.toPromise`. */
export interface ClientOptions<Provided = never> {
  /** Services for the policy, such as `RedisStoreLayer`. It is built at the first call, and again if that fails. Default: none. */
  readonly layer?: Layer.Layer<Provided, unknown> | undefined
  /** Hears every event of the client's policies. Default: none. */
  readonly onEvent?: Listener | undefined
  /** `true` switches on metrics, traces, logs and health. Default: off. */
  readonly telemetry?: boolean | TelemetryOptions | undefined
}

export const clientFields = {
  layer: O.code<Layer.Layer<never, unknown>>("a Layer", Layer.isLayer),
  onEvent: listener,
  telemetry: O.orBoolean(telemetry)
}

type Services = Context.Context<never>

const disposedError = (): DisposedError =>
  makeError<DisposedError>("DisposedError", { message: "The resilience client was disposed" })

/** Runs Effects behind promises, with services that last from one call to the next. */
export class Runner {
  readonly hub = new Hub(undefined)
  readonly scope = Scope.makeUnsafe()
  private readonly layer: LazyServices | undefined
  private readonly live = new WaitQueue<RunningCall>()
  /** The frame of all calls that have no signal, since only `dispose` can stop them. */
  private readonly frame = new Frame(undefined)
  private readonly base: Services
  private readonly disposeListeners = new Set<(error: DisposedError) => void>()
  private readonly endTelemetry: Effect.Effect<void>
  private services: Services | undefined
  private draining: { readonly done: Promise<void>; readonly end: () => void } | undefined
  private disposed: { readonly error: DisposedError; done?: Promise<void> } | undefined

  constructor({ layer, onEvent, telemetry: wanted }: O.Given<typeof clientFields>) {
    this.base = Context.add(Context.make(CurrentHub, this.hub), ThrowsAreFailures, true)
    this.layer = layer && new LazyServices(layer, this.base, this.scope)
    if (layer === undefined) this.services = withFrame(this.base, this.frame)
    if (onEvent !== undefined) this.hub.add(sinkOf(onEvent))
    const removers = wanted ? sinksOf(wanted === true ? undefined : wanted).map((sink) => this.hub.add(sink)) : []
    this.endTelemetry = Effect.sync(() => removers.forEach((remove) => remove()))
  }

  /** While the client drains, it refuses a call unless that `isControl`, or is part of one that is running. */
  run<A>(effect: Effect.Effect<A, unknown, unknown>, signal?: AbortSignal, isControl: boolean = false): Promise<A> {
    if (signal?.aborted === true) return Promise.reject(signal.reason)
    if (this.disposed !== undefined) return Promise.reject(this.disposed.error)
    if (this.draining !== undefined && !isControl && !this.isInside(signal)) return Promise.reject(disposedError())
    const own = signal === undefined ? undefined : new CallFrame(signal)
    const call = new RunningCall(own ?? this.frame)
    this.live.push(call)
    const onEnd = (): void => {
      if (this.live.remove(call) && this.live.size === 0) this.draining?.end()
    }
    const { services } = this
    return (
      services === undefined
        ? call.run(this.base, this.afterLayer(effect, own), onEnd)
        : call.run(own?.enter(services) ?? services, effect, onEnd)
    ) as Promise<A>
  }

  get disposedWith(): DisposedError | undefined {
    return this.disposed?.error
  }

  /** Gives the function that removes the listener. */
  onDispose(listen: (error: DisposedError) => void): () => void {
    this.disposeListeners.add(listen)
    return () => void this.disposeListeners.delete(listen)
  }

  /** Runs `effect` in a scope that the returned function closes, and `dispose` at the latest. */
  async holdScope(
    effect: Effect.Effect<unknown, unknown, Scope.Scope>,
    signal?: AbortSignal
  ): Promise<() => Promise<void>> {
    const scope = Scope.forkUnsafe(this.scope)
    const release = (): Promise<void> => Effect.runPromise(Scope.close(scope, Exit.void))
    try {
      await this.run(Scope.provide(effect, scope), signal)
    } catch (error) {
      await release()
      throw error
    }
    return release
  }

  /** Refuses new calls, and waits until the others have ended or the time has passed. */
  drain(millis: number): Promise<void> {
    if (this.draining !== undefined) return this.draining.done
    let end!: () => void
    const done = new Promise<void>((resolve) => (end = resolve))
    this.draining = { done, end }
    const env = envOf(this.services ?? this.base)
    const timer = setTimer(env, nowOf(env), nowOf(env) + millis, end)
    if (this.live.size === 0 || this.disposed !== undefined) end()
    return done.then(() => timer?.cancel())
  }

  dispose(then: () => void): Promise<void> {
    if (this.disposed !== undefined) return this.disposed.done ?? Promise.resolve()
    const disposed: NonNullable<Runner["disposed"]> = (this.disposed = { error: disposedError() })
    this.draining?.end()
    const calls = this.live.toArray().reverse()
    for (const call of calls) call.stop({ reason: disposed.error })
    for (const listen of this.disposeListeners) listen(disposed.error)
    const building = this.layer?.building
    building?.interruptUnsafe()
    const fibers = calls.map(({ fiber }) => fiber!).concat(building ?? [])
    return (disposed.done = Effect.runPromise(
      Fiber.awaitAll(fibers).pipe(
        Effect.andThen(Effect.sync(then)),
        Effect.andThen(Scope.close(this.scope, Exit.void)),
        Effect.ensuring(this.endTelemetry)
      )
    ))
  }

  private isInside(signal: AbortSignal | undefined): boolean {
    const context = tryBehind(signal)
    return context !== undefined && Context.get(context, CurrentHub) === this.hub
  }

  private afterLayer(effect: AnyEffect, own: CallFrame | undefined): AnyEffect {
    return Effect.flatMap(this.layer!.get, (built) => {
      const services = (this.services ??= withFrame(built, this.frame))
      return Effect.provideContext(effect, own?.enter(services) ?? services)
    })
  }
}
