/** The things that an operator's page can be given, behind one interface. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import { invalid } from "../internal/options/invalid.ts"
import type { Runner } from "../Resilience/client/runner.ts"
import { type Stack, StacksId } from "../Resilience/spec/stack.ts"
import { CurrentHub } from "../Telemetry/hub.ts"
import { historyIn } from "./history.ts"

/** The policies of one client, or of one Effect program. */
export interface Source {
  run<A>(effect: Effect.Effect<A, unknown, unknown>): Promise<A>
  /** Those that are not in the services that it runs with. */
  stacks(): ReadonlyArray<Stack>
  /** Whether nothing is left to show. */
  isDisposed(): boolean
}

interface Stacks {
  readonly stacks: () => ReadonlyArray<Stack>
  readonly runner?: Runner
}

const ALLOWED =
  "a client, a fetch, a server limit, a standard policy, or the Context or ManagedRuntime of an Effect program"

const stacksOf = (given: unknown): Stacks | undefined => (Object(given) as { [StacksId]?: Stacks })[StacksId]

const ofClient = ({ stacks }: Stacks, runner: Runner): Source => {
  historyIn(runner.hub)
  return {
    stacks,
    run: (effect) => runner.run(effect, undefined, true),
    isDisposed: () => runner.disposedWith !== undefined
  }
}

const runnerOf = (program: unknown, path: string): Source["run"] => {
  if (Context.isContext(program)) {
    const hub = Context.get(program, CurrentHub)
    if (hub !== undefined) historyIn(hub)
    return Effect.runPromiseWith(program) as Source["run"]
  }
  const runtime = Object(program) as { readonly runPromise?: Source["run"] }
  // It is not shown, since a misplaced object may hold a password.
  if (typeof runtime.runPromise !== "function") throw invalid(path, `a ${typeof program}`, ALLOWED)
  return (effect) => runtime.runPromise!(effect)
}

/** A policy with no client of its own runs with the services of the first program. */
export const sourcesOf = (policies: unknown): ReadonlyArray<Source> => {
  if (!Array.isArray(policies) || policies.length === 0)
    throw invalid("policies", Array.isArray(policies) ? [] : `a ${typeof policies}`, `an array, each item ${ALLOWED}`)
  const [clients, bare, runs] = [new Map<Runner, Source>(), [] as Array<Stacks>, [] as Array<Source["run"]>]
  for (const [index, each] of (policies as ReadonlyArray<unknown>).entries()) {
    const own = stacksOf(each)
    if (policies.indexOf(each) < index) continue
    if (own === undefined) runs.push(runnerOf(each, `policies[${index}]`))
    else if (own.runner === undefined) bare.push(own)
    else clients.set(own.runner, ofClient(own, own.runner))
  }
  if (runs.length === 0 && bare.length > 0) runs.push(Effect.runPromise as Source["run"])
  const programs = runs.map((run, index): Source => ({
    run,
    stacks: () => (index === 0 ? bare.flatMap(({ stacks }) => stacks()) : []),
    isDisposed: () => false
  }))
  return [...clients.values(), ...programs]
}
