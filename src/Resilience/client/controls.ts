import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as O from "../../internal/options/options.ts"
import { type AnyEffect, withEnv } from "../../internal/platform/env.ts"
import { noStore } from "../../Store/access.ts"
import { listener, sinkOf } from "../../Telemetry/listener.ts"
import { type Controls, controlsOf } from "../spec/controls.ts"
import { healthOf } from "../spec/health.ts"
import { type Stack, StacksId } from "../spec/stack.ts"
import { clientFields, Runner } from "./runner.ts"
import type { Lifecycle } from "./types.ts"

type Method = (...args: Array<unknown>) => AnyEffect

/** What a spec adds to a client: each service's methods, returning promises. */
export const promisedControls = (
  stack: Stack,
  runner: Runner,
  controls: ReadonlyArray<Controls> = controlsOf(stack)
): object => {
  const promised = (method: Method, isScoped: boolean): unknown =>
    isScoped
      ? async ({ signal: given, ...target }: { readonly signal?: AbortSignal } = {}) =>
          runner.holdScope(method(target) as Effect.Effect<unknown, unknown, Scope.Scope>, given)
      : async (...args: Array<unknown>) => runner.run(method(...args), undefined, true)
  const handles = controls.map(({ methods, property, scoped }) => [
    property,
    Object.fromEntries(
      Object.entries(methods).map(([name, method]: [string, Method]) => [name, promised(method, scoped.includes(name))])
    )
  ])
  return { ...Object.fromEntries(handles), describe: () => stack.describe() }
}

const disposeOptions = O.struct({ drain: O.wait })

/** With `owned`, disposing also ends the stacks' background work. */
export const lifecycleOf = (runner: Runner, stacks: () => ReadonlyArray<Stack>, owned: boolean = true): Lifecycle => {
  const now = (): Promise<void> => runner.dispose(() => (owned ? stacks() : []).forEach((stack) => stack.close()))
  // It is often passed as a listener, and then gets an event or a signal's name.
  const dispose = async (given?: unknown): Promise<void> => {
    const { drain } =
      O.isRecord(given) && "drain" in given ? disposeOptions.read(given, "dispose") : { drain: undefined }
    return drain === undefined ? now() : runner.drain(drain).then(now)
  }
  return {
    onEvent: (listen: unknown) => runner.hub.add(sinkOf(listener.read(listen, "onEvent"))),
    health: () =>
      runner.run(
        withEnv((env) => healthOf(env, stacks())),
        undefined,
        true
      ),
    dispose,
    [StacksId]: { runner, stacks },
    [Symbol.asyncDispose ?? Symbol.for("Symbol.asyncDispose")]: dispose
  } as object as Lifecycle
}

const clientOptions = O.struct(clientFields)

export const runnerFor = (stacks: ReadonlyArray<Stack>, options: unknown): Runner => {
  const given = clientOptions.read(options ?? {}, "options")
  const shared = stacks.find((stack) => stack.sharedStage !== undefined)?.sharedStage
  if (shared !== undefined && given.layer === undefined) throw noStore(shared)
  return new Runner(given)
}
