import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { withEnv } from "../../internal/env.ts"
import * as O from "../../internal/options.ts"
import { noStore } from "../../Layer/Store/link.ts"
import { listener, sinkOf } from "../../Telemetry/listener.ts"
import { healthOf } from "../health.ts"
import { type AnyEffect, applyPolicy, type Call, callFields, noCall } from "../policy.ts"
import { specKind } from "../spec.ts"
import type { ExactSpec, Spec } from "../specTypes.ts"
import { Stack } from "../stack.ts"
import { handlesOf, stacks, type StandardPolicy } from "../standard.ts"
import { waitFor } from "../waitFor.ts"
import { type AttemptContext, attemptOf } from "./attempt.ts"
import { batchOptions, type BatchProgress, runBatch, signal } from "./batch.ts"
import { clientFields, type ClientOptions, Runner } from "./runner.ts"
import { shapesOf } from "./shapes.ts"
import type { Client, SpecClient } from "./types.ts"

const clientOptions = O.struct(clientFields)
const executeOptions = O.struct({ ...callFields, signal })
const task = O.callback<(context: AttemptContext) => unknown>()
const anEffect = O.code<AnyEffect>("an Effect", Effect.isEffect)

/** What a spec adds to a client: each service's methods, returning promises. */
export const controlsOf = (stack: Stack, runner: Runner): object => {
  const promised = (name: string, method: (...args: Array<unknown>) => AnyEffect): unknown =>
    name === "acquire" || name === "isolate"
      ? async ({ signal: given, ...target }: { readonly signal?: AbortSignal } = {}) =>
          runner.hold(method(target) as Effect.Effect<unknown, unknown, Scope.Scope>, given)
      : async (...args: Array<unknown>) => runner.run(method(...args))
  const handles = Object.entries(handlesOf(stack)).map(([handle, methods]) => [
    handle,
    Object.fromEntries(
      Object.entries(methods as Record<string, () => AnyEffect>).map(([name, method]) => [name, promised(name, method)])
    )
  ])
  return { ...Object.fromEntries(handles), describe: () => stack.describe() }
}

/** What every wrapper that owns a runner can do. */
export const lifecycleOf = (
  runner: Runner,
  stack: Stack | undefined,
  owned: boolean
): Pick<Client, "onEvent" | "health" | "dispose" | typeof Symbol.asyncDispose> => {
  const dispose = (): Promise<void> => runner.dispose(() => (owned ? stack?.close() : undefined))
  return {
    onEvent: (listen) => runner.hub.add(sinkOf(listener.read(listen, "onEvent"))),
    health: () => runner.run(withEnv((env) => healthOf(env, stack === undefined ? [] : [stack]))),
    dispose,
    [Symbol.asyncDispose ?? Symbol.for("Symbol.asyncDispose")]: dispose
  } as ReturnType<typeof lifecycleOf>
}

export const runnerFor = (stack: Stack | undefined, given: O.Given<typeof clientFields>): Runner => {
  if (stack?.sharedStage !== undefined && given.layer === undefined) throw noStore(stack.sharedStage)
  return new Runner(given)
}

const make = (source: unknown, options: unknown = {}): object => {
  const owned = typeof source !== "function"
  const stack = owned ? new Stack(specKind.read(source, "")) : stacks.get(source)
  const runner = runnerFor(stack, clientOptions.read(options, "options"))
  const protect = (self: AnyEffect, call: Call): AnyEffect =>
    stack === undefined
      ? Effect.suspend(() => applyPolicy(source as (self: AnyEffect) => AnyEffect, self, call))
      : stack.apply(self, call)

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
    const { call, concurrency = 10, onProgress, settle = false, signal: outer } = batchOptions.read(given, "options")
    const report = (error: unknown): void =>
      void runner.run(Effect.logError("An effect-resilience progress callback failed", error)).catch(() => {})
    let failedBefore = false
    const failed = (error: unknown): void => {
      if (!failedBefore) report(error)
      failedBefore = true
    }
    return runBatch({
      items,
      concurrency,
      settle,
      signals: outer === undefined ? [runner.lifetime.signal] : [outer, runner.lifetime.signal],
      start: async (item, index, stopper) =>
        execute((context) => fn(item, context, index), { ...call?.(item, index), signal: stopper }),
      progress: (progress: BatchProgress) => void (onProgress && (async () => onProgress(progress))().catch(failed))
    })
  }

  return {
    execute,
    run: submit((effect) => anEffect.read(effect, "run")),
    ...shapesOf(execute as Client["execute"], () => Boolean(stack?.spec.cache || stack?.spec.singleFlight)),
    map,
    all: (tasks: Iterable<unknown>, given?: unknown) =>
      map(tasks, (each, context) => (each as (context: AttemptContext) => unknown)(context), given),
    waitFor: async (
      fn: unknown,
      { cost, key, priority, signal: outer, ...polling }: Readonly<Record<string, unknown>> = {}
    ) => {
      const call = executeOptions.read({ cost, key, priority, signal: outer }, "options")
      return runner.run(
        waitFor(protect(attemptOf(task.read(fn, "waitFor")), call), {
          ...(stack && { name: stack.name }),
          ...polling
        } as never),
        call.signal
      )
    },
    ...lifecycleOf(runner, stack, owned),
    ...(stack && {
      ...controlsOf(stack, runner),
      reconfigure: (spec: unknown) => runner.run(withEnv((env) => stack.reconfigure(spec, env)))
    })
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
    spec: ExactSpec<S> & { readonly call?: never },
    options?: ClientOptions<Provided>
  ): SpecClient<S, Provided>
} = make as never
