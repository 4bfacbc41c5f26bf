import type * as Arr from "effect/Array"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Pull from "effect/Pull"
import * as Stream from "effect/Stream"
import type { DurationInput } from "../../internal/options/duration.ts"
import * as O from "../../internal/options/options.ts"
import type { AnyEffect, AnyFiber } from "../../internal/platform/env.ts"
import { awaitEnd, spawn } from "../../internal/platform/fibers.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { callFields } from "../spec/options.ts"
import { protectWith, stacks, type StandardPolicy } from "../spec/standard.ts"
import type { Behind, CallOptions } from "../spec/types.ts"
import { Flow, type Source } from "./flow.ts"
import { isSource } from "./source.ts"
import type { Exact } from "../../Layer/exact.ts"

/** The options of a stream's call. */
export interface StreamOptions extends Omit<CallOptions, "cacheKey" | "refresh"> {
  /** How long the source may be silent after its first item, while the reader waits. Default: no limit. */
  readonly idleTimeout?: DurationInput | undefined
}

/** The items of what a fallback gives. */
export type ItemOf<X> = X extends string | ArrayBufferView
  ? X
  : X extends Stream.Stream<infer A, infer _E, infer _R>
    ? A
    : X extends AsyncIterable<infer A> | Iterable<infer A> | ReadableStream<infer A>
      ? A
      : X

const { cacheKey: _cacheKey, refresh: _refresh, ...own } = callFields
export const streamFields = { ...own, idleTimeout: O.limit }

type AnyStream = Stream.Stream<unknown, unknown, unknown>
type Chunk = Arr.NonEmptyReadonlyArray<unknown>

export const streamSource = <A>(make: () => Stream.Stream<A, unknown, unknown>): Source<Arr.NonEmptyReadonlyArray<A>> =>
  Effect.map(
    Effect.suspend(() => Stream.toPull(make())),
    (pull) =>
      Pull.catchDone(
        Effect.map(pull, (value) => ({ value })),
        () => Effect.undefined
      )
  )

const asStream = (value: unknown): AnyStream => {
  if (Stream.isStream(value)) return value
  if (!isSource(value)) return Stream.succeed(value)
  return Symbol.iterator in (value as object)
    ? Stream.fromIterable(value as Iterable<unknown>)
    : Stream.orDie(Stream.fromAsyncIterable(value as AsyncIterable<unknown>, (error) => error))
}

const options = O.struct({ ...streamFields, resume: O.callback<(last: unknown) => AnyStream>() })
const aPolicy = O.callback<(self: AnyEffect) => AnyEffect>()

const protect = (policy: unknown, given: unknown): ((self: AnyStream) => AnyStream) => {
  const apply = protectWith(aPolicy.read(policy, "stream"))
  const { idleTimeout = Infinity, resume, ...call } = options.read(given ?? {}, "options")
  const settings = {
    name: stacks.get(policy as object)?.name ?? DEFAULT_NAME,
    key: call.key,
    idleTimeout,
    resumes: resume !== undefined
  }
  return (self) =>
    Stream.unwrap(
      Effect.withFiber(({ context }) => {
        const flow = new Flow<Chunk>(settings)
        const source = streamSource(() => (flow.last === undefined ? self : resume!(flow.last.at(-1))))
        const whole = flow.run(
          (attempt) => apply(attempt, call),
          source,
          (result) => streamSource(() => asStream(result))
        )
        let running: AnyFiber | undefined
        const pull = Effect.callback<Chunk, unknown>((answer) => {
          let unwatch: (() => void) | undefined
          let isAnswered = false
          flow.ask((chunk) => {
            isAnswered = true
            unwatch?.()
            answer(Effect.succeed(chunk))
          })
          running ??= spawn(context, whole)
          if (!isAnswered)
            unwatch = running.addObserver((exit) =>
              answer(Exit.isSuccess(exit) ? Cause.done() : Effect.failCause(exit.cause))
            )
        })
        const close = (exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> => {
          if (Exit.hasInterrupts(exit)) running?.interruptUnsafe()
          else flow.leave()
          return running === undefined ? Effect.void : awaitEnd(running)
        }
        return Effect.as(Effect.addFinalizer(close), Stream.fromPull(Effect.succeed(pull)))
      })
    )
}

type TimeoutErrorFor<Options> = [Extract<keyof Options, "idleTimeout" | "timeout" | "totalTimeout">] extends [never]
  ? never
  : Cause.TimeoutError
type ErrorsIn<X> = X extends Stream.Stream<infer _A, infer E, infer _R> ? E : never
type ServicesIn<X> = X extends Stream.Stream<infer _A, infer _E, infer R> ? R : never
type Resumed<Options> = Options extends { readonly resume: (last: never) => infer X } ? X : never

/** A fallback handles no error that comes after the first item, so every error stays in the type. The tuple hides this name. */
type Protected<A, E, R, Extra, PolicyError, PolicyServices, Options> = [
  Stream.Stream<
    A | ItemOf<Extra>,
    E | PolicyError | TimeoutErrorFor<Options> | ErrorsIn<Extra | Resumed<Options>>,
    R | PolicyServices | ServicesIn<Extra | Resumed<Options>>
  >
][0]

type Options<A> = StreamOptions & {
  /** Gives the rest of the stream after `last`, so that a failure after the first item is retried too. */
  readonly resume?: ((last: A) => Stream.Stream<A, unknown, unknown>) | undefined
}
type ExactOptions<Given> = Exact<Given, Options<never>>
type FromSpec<S> = Pick<StandardPolicy<S>, "~spec" | "describe">
type SpecErrors<S, E> = [
  Behind<S, E>["error"] | Behind<Omit<S, "fallback">, E>["error"] | Behind<Omit<S, "fallback" | "retry">, E>["error"]
][0]
type StreamPolicy<Extra, E, R> = (self: Effect.Effect<never>) => Effect.Effect<Extra, E, R>

/**
 * Protects a `Stream` with a policy, which holds what it gives until the stream ends. Its `timeout` bounds the time to the
 * first item, and it retries, hedges and falls back only until then, unless there is a `resume`.
 *
 * @example
 * answers.pipe(Resilience.stream(model, { idleTimeout: "10s" }))
 */
export const stream: {
  <A, E, R, S, Given extends Options<NoInfer<A>> = {}>(
    self: Stream.Stream<A, E, R>,
    policy: FromSpec<S>,
    options?: Options<NoInfer<A>> & ExactOptions<Given>
  ): Protected<A, E, R, Behind<S>["result"], SpecErrors<S, E>, Behind<S>["services"], Given>
  <A, E, R, Extra, PE, PR, Given extends Options<NoInfer<A>> = {}>(
    self: Stream.Stream<A, E, R>,
    policy: StreamPolicy<Extra, PE, PR>,
    options?: Options<NoInfer<A>> & ExactOptions<Given>
  ): Protected<A, E, R, Extra, PE, PR, Given>
  <S, Item = unknown, Given extends Options<Item> = {}>(
    policy: FromSpec<S>,
    options?: Options<Item> & ExactOptions<Given>
  ): <A extends Item, E, R>(
    self: Stream.Stream<A, E, R>
  ) => Protected<A, E, R, Behind<S>["result"], SpecErrors<S, E>, Behind<S>["services"], Given>
  <Extra, PE, PR, Item = unknown, Given extends Options<Item> = {}>(
    policy: StreamPolicy<Extra, PE, PR>,
    options?: Options<Item> & ExactOptions<Given>
  ): <A extends Item, E, R>(self: Stream.Stream<A, E, R>) => Protected<A, E, R, Extra, PE, PR, Given>
} = ((first: unknown, second: unknown, third: unknown) =>
  Stream.isStream(first) ? protect(second, third)(first) : protect(first, second)) as typeof stream
