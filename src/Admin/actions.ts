/** What an operator can do. Every policy with the name is checked before any is changed. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { invalid, oneOf } from "../internal/options/invalid.ts"
import * as O from "../internal/options/options.ts"
import { type AnyEffect, type Env, withEnv } from "../internal/platform/env.ts"
import type { CircuitBreakerEngine } from "../Layer/CircuitBreaker/engine.ts"
import type { CircuitState } from "../Layer/CircuitBreaker/view.ts"
import { type ReadSpec, stageFields } from "../Resilience/spec/options.ts"
import { changesBetween, type OptionChange, withKeysShown } from "../Telemetry/changes.ts"
import { fieldsOf } from "../Telemetry/fields.ts"
import { hubOf, redactorIn } from "../Telemetry/hub.ts"
import { OPERATED } from "../Telemetry/logs.ts"
import { type Operable, operablesOf } from "./policies.ts"
import { inTime, type Source } from "./sources.ts"

const action = O.choice("open", "reset", "observe", "enforce", "reconfigure")
const common = { policy: O.text, action }
const commands = {
  open: O.struct({ ...common, key: O.text, openFor: O.limit }),
  reset: O.struct({ ...common, key: O.text }),
  observe: O.struct(common),
  enforce: O.struct(common),
  reconfigure: O.struct({ ...common, changes: O.struct(stageFields) })
}

interface Command {
  readonly policy: string
  readonly action: keyof typeof commands
  readonly key?: string
  readonly openFor?: number
  /** Undefined for an action on circuits. */
  readonly changes: ReadSpec | undefined
}

const commandIn = (body: unknown): Command => {
  if (!O.isRecord(body)) throw invalid("", body ?? null, "an object with policy and action")
  const chosen = action.read(body.action, "action")
  const given: Partial<Command> = commands[chosen].read(body, "")
  const policy = O.required(given.policy, "policy", "the name of a policy")
  if (chosen === "observe" || chosen === "enforce")
    return { policy, action: chosen, changes: { circuitBreaker: { mode: chosen } } }
  const stages = Object.entries(given.changes ?? {})
  if (chosen === "reconfigure" && stages.length === 0)
    throw invalid("changes", given.changes, 'options by stage, such as { "bulkhead": { "concurrency": 20 } }')
  for (const [stage, options] of stages)
    if (typeof options === "boolean")
      throw invalid(`changes.${stage}`, options, "options: only code adds or removes a stage")
  return { ...given, policy, action: chosen, changes: given.changes }
}

const stagesOf = ({ changes }: Command): ReadonlyArray<string> => Object.keys(changes ?? { circuitBreaker: true })

const changesFor = (policy: Operable, changes: ReadSpec): ReadSpec =>
  Object.fromEntries(Object.entries(changes).filter(([stage]) => stage in policy.options()))

/** A report may show a key redacted or cut short. Such a key stands for the circuits that are listed with it. */
const keysMeant = (
  { breaker, keySpace }: Operable,
  { action: verb, key }: Command,
  env: Env
): ReadonlyArray<unknown> => {
  if (key === undefined) return [undefined]
  const { notClosed, table, usesStore } = breaker as CircuitBreakerEngine
  const own = (keySpace?.keyOf(key) ?? key) as string
  if (table.entries.has(own)) return [own]
  const show = redactorIn(env).key
  const listed = [...notClosed].map((circuit) => circuit.key).filter((each) => show(each) === key)
  // Another process may have opened a shared circuit that this one has not heard of.
  return listed.length > 0 || (verb === "reset" && !usesStore) ? listed : [own]
}

/** Throws if the command is wrong for the policy. Gives whether the policy has anything for it to act on. */
const check = (policy: Operable, command: Command, env: Env): boolean => {
  if (command.changes === undefined) return keysMeant(policy, command, env).length > 0
  policy.change(changesFor(policy, command.changes), undefined)
  return true
}

const onCircuits = (
  policy: Operable,
  command: Command,
  env: Env
): Effect.Effect<ReadonlyArray<OptionChange>, unknown, unknown> => {
  const methods = policy.controls()
  const keys = keysMeant(policy, command, env)
  if (keys.length === 0) return Effect.succeed([])
  const { action: verb, openFor } = command
  const state = Effect.map(methods.state!({ key: keys[0] }), (now) => (now as CircuitState)._tag)
  const act = (key: unknown): AnyEffect => methods[verb]!(verb === "open" ? { key, openFor } : { key })
  return Effect.gen(function* () {
    const from = yield* state
    if (from === "Isolated" && command.key !== undefined)
      return yield* Effect.fail(invalid("key", command.key, "a circuit that the app has not isolated"))
    // If the store fails, the change still holds in this process.
    const exit = yield* Effect.exit(Effect.forEach(keys, act, { discard: true }))
    const changes = [{ option: "circuitBreaker.state", from, to: yield* state }]
    yield* record(command, changes, Exit.isFailure(exit) ? false : undefined)
    return yield* Effect.as(exit, changes)
  })
}

const onOptions = (policy: Operable, changes: ReadSpec, env: Env): ReadonlyArray<OptionChange> => {
  const before = policy.options()
  policy.change(changesFor(policy, changes), env)
  return changesBetween(before, policy.options())
}

/** With logs off, the line goes to Effect's logger, since an operator's change must always leave a trace. */
const record = (
  { action: verb, key, openFor, policy }: Command,
  changes: ReadonlyArray<OptionChange>,
  shared?: false
): Effect.Effect<void> =>
  Effect.withFiber((env) => {
    const event = { _tag: "Operated", name: policy, action: verb, key, openForMs: openFor, changes, shared } as const
    const hub = hubOf(env)
    hub?.emit(env, event)
    return hub?.find((sink) => sink.isLog) === true
      ? Effect.void
      : Effect.annotateLogs(Effect.logWarning(OPERATED), fieldsOf(event, redactorIn(env)))
  })

const carryOut = (policy: Operable, command: Command): Effect.Effect<ReadonlyArray<OptionChange>, unknown, unknown> =>
  Effect.withFiber((env) => {
    const { changes } = command
    return changes === undefined
      ? onCircuits(policy, command, env)
      : Effect.tap(
          O.reading(() => onOptions(policy, changes, env)),
          (made) => record(command, made)
        )
  })

/** Rejects with `InvalidOptionsError` if it has changed nothing. */
export const perform = async (sources: ReadonlyArray<Source>, body: unknown): Promise<ReadonlyArray<OptionChange>> => {
  const command = commandIn(body)
  const found = await Promise.all(
    sources
      .filter((source) => !source.isDisposed())
      .map((source) =>
        inTime(source.run(withEnv((env) => operablesOf(source, env).map((policy) => ({ policy, source }))))).catch(
          () => {
            if (source.stacks().some(({ name }) => name === command.policy))
              throw invalid("policy", command.policy, "a policy whose layer can be built")
            return []
          }
        )
      )
  )
  const all = found.flat()
  const named = all.filter(({ policy }) => policy.name === command.policy)
  if (named.length === 0)
    throw invalid("policy", command.policy, oneOf([...new Set(all.map(({ policy }) => policy.name))], command.policy))
  const stages = stagesOf(command)
  const missing = stages.find((stage) => !named.some(({ policy }) => stage in policy.options()))
  if (missing !== undefined) throw invalid("policy", command.policy, `a policy with a ${missing} stage`)
  const chosen = named.filter(({ policy }) => stages.some((stage) => stage in policy.options()))
  const acts = await Promise.all(
    chosen.map(({ policy, source }) => source.run(withEnv((env) => check(policy, command, env))))
  )
  if (!acts.includes(true)) throw invalid("key", command.key, "the key of a circuit that the policy has")
  const made = await Promise.all(
    chosen.map(({ policy, source }) =>
      source.run(
        Effect.flatMap(carryOut(policy, command), (changes) =>
          withEnv((env) => withKeysShown(changes, redactorIn(env).key))
        )
      )
    )
  )
  return made.flat()
}
