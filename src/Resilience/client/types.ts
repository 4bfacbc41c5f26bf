/// <reference lib="esnext.disposable" preserve="true" />
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { DurationInput } from "../../internal/options/duration.ts"
import type { Listener } from "../../Telemetry/listener.ts"
import type { Health } from "../spec/health.ts"
import type { Description } from "../spec/stack.ts"
import type { AllHandles, Behind, CallOptions, HandlesFor, Spec } from "../spec/types.ts"
import type { ItemOf, StreamOptions } from "../stream/effect.ts"
import type { WaitForOptions } from "../waitFor.ts"
import type { TryContext } from "./attempt.ts"
import type { BatchOptions } from "./batch.ts"
import type { StreamContext } from "./stream.ts"

/** The options of one call through the Promise client. */
export interface ExecuteOptions extends CallOptions {
  /** Aborting rejects the call with the signal's `reason`, wherever it is. Default: none. */
  readonly signal?: AbortSignal | undefined
}

/** The options of a client's `stream`. */
export interface ClientStreamOptions extends StreamOptions {
  /** Aborting it ends the stream with the signal's `reason`. Default: none. */
  readonly signal?: AbortSignal | undefined
  /** Retries a failure after the first item too. Each new try is given `last`, and must go on from there. Default: false. */
  readonly resume?: boolean | undefined
}

type Readable<Item> = AsyncIterable<Item> | ReadableStream<Item>
/** A call with `keys` gives its function one of them. */
type Keyed<Key> = [Key] extends [never] ? unknown : { readonly key: Key }
/** Any string fits, for a call that names its other type arguments and so infers no `Key`. */
type Among<Key> = { readonly keys?: ReadonlyArray<Key | (string & {})> | undefined }
type Opener<Item, Last, Key> = (
  context: StreamContext<Last> & Keyed<NoInfer<Key>>
) => Readable<Item> | PromiseLike<Readable<Item>>
type Generating<A, Extra> = 0 extends 1 & A
  ? unknown
  : [A] extends [never]
    ? unknown
    : [A] extends [AsyncGenerator<infer Item, unknown, undefined>]
      ? AsyncGenerator<Item | ItemOf<Extra>, void, undefined>
      : unknown
type Items<Item> = Iterable<Item> | AsyncIterable<Item>
type Task<A = unknown> = (context: TryContext) => A
type Settling<Item> = BatchOptions<Item> & { readonly settle: true }
type Stopping<Item> = BatchOptions<Item> & { readonly settle?: false | undefined }
type ResultOf<T> = T extends Task<infer A> ? Awaited<A> : never
type NodeCallback<A> = (error: Error | null, result: A) => void

/** A decorator for methods that return promises and for async generators, as a standard decorator or under `experimentalDecorators`. */
export interface MethodDecorator<Args extends Array<unknown>> {
  <Method extends (...args: Args) => Promise<unknown> | AsyncIterable<unknown>>(
    method: Method,
    context: { readonly kind: "method" }
  ): Method
  <Method extends (...args: Args) => Promise<unknown> | AsyncIterable<unknown>>(
    target: object,
    property: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>
  ): TypedPropertyDescriptor<Method>
}

/** What every client and wrapper can do. */
export interface Lifecycle extends AsyncDisposable {
  /** Adds a listener, and gives the function that removes it. */
  readonly onEvent: (listener: Listener) => () => void
  /** The state of the client's policies, as plain JSON. */
  readonly health: () => Promise<Health>
  /** Rejects the calls under way, and all later ones, with `DisposedError`, and releases the layer. With `drain`, those under way first get that long. */
  readonly dispose: {
    (options: { readonly drain?: DurationInput | undefined }): Promise<void>
    (): Promise<void>
  }
}

/** Runs functions under one policy, whose state lasts from call to call. `Extra` is what its fallback can give. */
export interface Client<Extra = never, Provided = never> extends Lifecycle {
  /** Calls `fn` once for each try. It rejects with what `fn` threw, with a policy's error, or with the signal's reason. */
  readonly execute: <A, const Key extends string = never>(
    fn: (context: TryContext & Keyed<NoInfer<Key>>) => A,
    options?: ExecuteOptions & Among<Key>
  ) => Promise<Awaited<A> | Extra>
  /**
   * Reads what `fn` gives, under the policy, from the first read until the stream ends or its reader leaves.
   *
   * @example
   * for await (const chunk of client.stream(({ signal }) => complete(prompt, signal), { idleTimeout: "10s" })) show(chunk)
   */
  readonly stream: {
    <Item, const Key extends string = never>(
      fn: Opener<Item, never, Key>,
      options?: ClientStreamOptions & Among<Key> & { readonly resume?: false | undefined }
    ): AsyncGenerator<Item | ItemOf<Extra>, void, undefined>
    <Item, const Key extends string = never>(
      fn: Opener<Item, Item, Key>,
      options: ClientStreamOptions & Among<Key>
    ): AsyncGenerator<Item | ItemOf<Extra>, void, undefined>
  }
  /** Runs an Effect under the policy. */
  readonly run: <A, E>(effect: Effect.Effect<A, E, Provided>, options?: ExecuteOptions) => Promise<A | Extra>
  /**
   * Gives a function with the same arguments and `this`. `options` gives each call's options from its arguments. Unless
   * it gives a `cacheKey`, a spec with a cache makes one from the function, `this` and the arguments. An
   * `async function*` is protected as by `stream`.
   */
  readonly wrap: <This, Args extends Array<unknown>, A>(
    fn: (this: This, ...args: Args) => A,
    options?: NoInfer<(...args: Args) => ExecuteOptions & Pick<StreamOptions, "idleTimeout">>
  ) => (this: This, ...args: Args) => Promise<Awaited<A> | Extra> & Generating<A, Extra>
  /** `wrap`, for a function whose last argument is a Node-style callback. The result takes a callback too. */
  readonly wrapCallback: <This, Args extends Array<unknown>, A>(
    fn: (this: This, ...args: [...Args, NodeCallback<A>]) => unknown,
    options?: NoInfer<(...args: Args) => ExecuteOptions>
  ) => (this: This, ...args: [...Args, NodeCallback<A | Extra>]) => void
  /** `wrap`, as a decorator. All instances of the class share this client's state. */
  readonly decorate: <Args extends Array<unknown> = Array<never>>(
    options?: (...args: Args) => ExecuteOptions & Pick<StreamOptions, "idleTimeout">
  ) => MethodDecorator<Args>
  /** Calls `fn` for each item, each under the policy. The results keep the items' order. */
  readonly map: {
    <Item, A>(
      items: Items<Item>,
      fn: (item: Item, context: TryContext, index: number) => A,
      options: Settling<Item>
    ): Promise<Array<PromiseSettledResult<Awaited<A> | Extra>>>
    <Item, A>(
      items: Items<Item>,
      fn: (item: Item, context: TryContext, index: number) => A,
      options?: Stopping<Item>
    ): Promise<Array<Awaited<A> | Extra>>
  }
  /** `map`, for a list of tasks. */
  readonly all: {
    <const Tasks extends ReadonlyArray<Task>>(
      tasks: Tasks,
      options: Settling<Task>
    ): Promise<{ -readonly [K in keyof Tasks]: PromiseSettledResult<ResultOf<Tasks[K]> | Extra> }>
    <const Tasks extends ReadonlyArray<Task>>(
      tasks: Tasks,
      options?: Stopping<Task>
    ): Promise<{ -readonly [K in keyof Tasks]: ResultOf<Tasks[K]> | Extra }>
    <A>(tasks: Items<Task<A>>, options: Settling<Task>): Promise<Array<PromiseSettledResult<Awaited<A> | Extra>>>
    <A>(tasks: Items<Task<A>>, options?: Stopping<Task>): Promise<Array<Awaited<A> | Extra>>
  }
  /** Polls `fn`, each time under the policy, until its result is the one waited for. */
  readonly waitFor: <A>(
    fn: Task<A>,
    options: WaitForOptions<NoInfer<Awaited<A> | Extra>> & Pick<ExecuteOptions, "signal" | "key" | "cost" | "priority">
  ) => Promise<Awaited<A> | Extra>
}

/** A service's methods, returning promises. One that holds something takes a `signal`, and gives a release function. */
export type Promised<Methods> = {
  readonly [K in keyof Methods]: Methods[K] extends (...args: infer Args) => Effect.Effect<infer A, infer _E, infer R>
    ? Scope.Scope extends R
      ? (target?: NonNullable<Args[0]> & { readonly signal?: AbortSignal | undefined }) => Promise<() => Promise<void>>
      : (...args: Args) => Promise<A>
    : never
}

/** A client made from a spec, with the methods of each stage that has state. */
export interface SpecClient<S = Spec, Provided = never>
  extends
    Client<Behind<S>["result"], Provided>,
    HandlesFor<S, { readonly [K in keyof AllHandles]: Promised<AllHandles[K]> }> {
  /** Replaces the whole spec, and keeps circuits, permits, waiters and spent quota. A bad spec changes nothing. */
  readonly reconfigure: (spec: Spec) => Promise<void>
  /** The stages, with the options in force. */
  readonly describe: () => Description
}
