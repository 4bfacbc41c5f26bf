import * as Effect from "effect/Effect"
import * as O from "../../internal/options/options.ts"
import { type AnyEffect, withEnv } from "../../internal/platform/env.ts"
import { DEFAULT_NAME } from "../../Layer/target.ts"
import { applyPolicy, noCall } from "../policy.ts"
import { callFields, specKind } from "../spec/options.ts"
import { Stack } from "../spec/stack.ts"
import { protectWith, stacks, type StandardPolicy } from "../spec/standard.ts"
import type { Spec } from "../spec/types.ts"
import { waitFor, type WaitForOptions } from "../waitFor.ts"
import { type AttemptContext, attemptOf } from "./attempt.ts"
import { batchOptions, type BatchProgress, runBatch, signal, signalOfItem } from "./batch.ts"
import { lifecycleOf, promisedControls, runnerFor } from "./controls.ts"
import { limitByKey } from "./limitByKey.ts"
import type { ClientOptions, Runner } from "./runner.ts"
import { shapesOf } from "./shapes.ts"
import { streamOf } from "./stream.ts"
import type { Client, SpecClient } from "./types.ts"
import type { Exact, InVariable } from "../../Layer/exact.ts"

const BATCH_CONCURRENCY = 10

const executeOptions = O.struct({ ...callFields, signal })
const task = O.callback<(context: AttemptContext) => unknown>()
const anEffect = O.code<AnyEffect>("an Effect", Effect.isEffect)

/** The ways to make a call under `source`, which is a stack or any policy. */
export const callsOf = (runner: Runner, source: Stack | ((self: AnyEffect) => AnyEffect)): object => {
  const stack = source instanceof Stack ? source : undefined
  const protect = stack === undefined ? protectWith(source as (self: AnyEffect) => AnyEffect) : stack.apply.bind(stack)
  const stream = streamOf(runner, stack?.name ?? DEFAULT_NAME, protect)

  const submit =
    <Input>(toEffect: (input: Input) => AnyEffect) =>
    (input: Input, given?: unknown): Promise<unknown> => {
      try {
        const call = given === undefined ? undefined : executeOptions.read(given, "options")
        return runner.run(protect(toEffect(input), call ?? noCall), call?.signal)
      } catch (error) {
        return Promise.reject(error)
      }
    }
  const execute = submit((fn: (context: AttemptContext) => unknown) => attemptOf(task.read(fn, "execute")))

  const map = async (
    items: Iterable<unknown>,
    fn: (item: unknown, context: AttemptContext, index: number) => unknown,
    given: unknown = {}
  ): Promise<unknown> => {
    task.read(fn, "map")
    const { call, concurrency, onProgress, settle = false, signal: outer } = batchOptions.read(given, "options")
    const report = (error: unknown): void =>
      void runner.run(Effect.logError("An effect-resilience progress callback failed", error)).catch(() => {})
    let failedBefore = false
    const failed = (error: unknown): void => {
      if (!failedBefore) report(error)
      failedBefore = true
    }
    if (runner.disposedWith !== undefined && outer?.aborted !== true) throw runner.disposedWith
    const inTurn = limitByKey((key, running) => concurrency !== undefined || (stack?.hasRoomFor(key, running) ?? true))
    return runBatch({
      items,
      concurrency: concurrency ?? BATCH_CONCURRENCY,
      settle,
      signal: outer,
      onDispose: (listen) => runner.onDispose(listen),
      start: async (item, index, stopper) => {
        const own = call?.(item, index)
        const options = { ...own, signal: signalOfItem(stopper, own?.signal) }
        return inTurn(options.key ?? "", () => execute((context) => fn(item, context, index), options))
      },
      progress: (progress: BatchProgress) => void (onProgress && (async () => onProgress(progress))().catch(failed))
    })
  }

  return {
    execute,
    run: submit((effect) => anEffect.read(effect, "run")),
    ...shapesOf(execute as Client["execute"], stream, () => stack?.takes("cacheKey") === true),
    stream,
    map,
    all: (tasks: Iterable<unknown>, given?: unknown) =>
      map(tasks, (each, context) => (each as (context: AttemptContext) => unknown)(context), given),
    waitFor: async (
      fn: unknown,
      { cost, key, priority, signal: outer, ...polling }: Readonly<Record<string, unknown>> = {}
    ) => {
      const call = executeOptions.read({ cost, key, priority, signal: outer }, "options")
      const poll = protect(attemptOf(task.read(fn, "waitFor")), call)
      const policy = waitFor({ ...(stack && { name: stack.name }), ...polling } as WaitForOptions)
      return runner.run(applyPolicy(policy, poll, call), call.signal)
    },
    ...(stack && promisedControls(stack, runner))
  }
}

const make = (source: unknown, options?: unknown): object => {
  const owned = typeof source !== "function"
  const stack = owned ? new Stack(specKind.read(source, "")) : stacks.get(source)
  const own = stack === undefined ? [] : [stack]
  const runner = runnerFor(own, options)
  return {
    ...callsOf(runner, stack ?? (source as (self: AnyEffect) => AnyEffect)),
    ...lifecycleOf(runner, () => own, owned),
    ...(stack && { reconfigure: (spec: unknown) => runner.run(withEnv((env) => stack.reconfigure(spec, env))) })
  }
}

/**
 * Makes a client for code that uses promises. It keeps its state from call to call, so make it once for each dependency.
 *
 * @example
 * const users = Resilience.toPromise({ timeout: "2s", retry: { retries: 3 }, circuitBreaker: true })
 * const user = await users.execute(({ signal }) => loadUser(id, signal))
 */
export const toPromise: {
  <S, Provided = never>(
    policy: Pick<StandardPolicy<S>, "~spec" | "describe">,
    options?: ClientOptions<Provided>
  ): SpecClient<S, Provided>
  <Extra, Provided = never>(
    policy: (self: Effect.Effect<never>) => Effect.Effect<Extra, unknown, NoInfer<Provided>>,
    options?: ClientOptions<Provided>
  ): Client<Extra, Provided>
  <const S extends Spec, Provided = never>(
    spec: Exact<S, Spec> & { readonly call?: never },
    options?: ClientOptions<Provided>
  ): SpecClient<S, Provided>
  <const S extends object, Provided = never>(
    spec: InVariable<S, Spec> & { readonly call?: never },
    options?: ClientOptions<Provided>
  ): SpecClient<S, Provided>
  // With over three overloads, TypeScript reports only on the last.
  <const S extends Spec, Provided = never>(
    spec: Exact<S, Spec> & { readonly call?: never },
    options?: ClientOptions<Provided>
  ): SpecClient<S, Provided>
} = make as typeof toPromise
