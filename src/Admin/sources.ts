/** The things that an operator's page can be given, behind one interface. */
import * as Cause from "effect/Cause"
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
  "a client, a fetch, a server limit, a whole namedClients, a standard policy, or the Context or ManagedRuntime of an Effect program"

const PATIENCE_MS = 3000

/** A layer that is still being built must not hold up the other policies. This is real time, as the operator's is. */
export const inTime = <A>(answer: Promise<A>): Promise<A> =>
  new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Cause.TimeoutError()), PATIENCE_MS)
    void answer.then(resolve, reject).finally(() => clearTimeout(timer))
  })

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
  const runtime = Object(program) as { readonly runPromise?: Source["run"] }
  // It is not shown, since a misplaced object may hold a password.
  if (!Context.isContext(program) && typeof runtime.runPromise !== "function")
    throw invalid(path, `(${typeof program})`, ALLOWED)
  const run = (
    Context.isContext(program) ? Effect.runPromiseWith(program) : runtime.runPromise!.bind(runtime)
  ) as Source["run"]
  // The report says why a layer cannot be built.
  run(Effect.map(CurrentHub, (hub) => hub && historyIn(hub))).catch(() => {})
  return run
}

/** A policy with no client of its own runs with the services of the first program. */
export const sourcesOf = (policies: unknown): ReadonlyArray<Source> => {
  if (!Array.isArray(policies) || policies.length === 0)
    throw invalid("policies", Array.isArray(policies) ? [] : `(${typeof policies})`, `an array, each item ${ALLOWED}`)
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
