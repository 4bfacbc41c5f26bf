/**
 * Lets a probe be seen by the calls that its function makes, though they are given no signal. It uses
 * `AsyncLocalStorage`, which slows every promise on Node 22 and older, so that is on only while a probe runs.
 */
import { type AsyncStorage, makeAsyncStorage } from "../platform/asyncContext.ts"
import type { Env } from "../platform/env.ts"
import { type Hold, holdsAround } from "./holds.ts"
import { ON_WORKERS } from "../platform/workers.ts"

let storage: AsyncStorage<ReadonlyArray<Hold>> | undefined
/** The owners whose holds are ambient, and how many each has. */
const owners = new Map<object, number>()

/** Makes the holds of `owner` ambient, until the returned function is called. */
export const makeAmbient = (owner: object): (() => void) => {
  storage ??= makeAsyncStorage()
  owners.set(owner, (owners.get(owner) ?? 0) + 1)
  return () => {
    const left = owners.get(owner)! - 1
    if (left > 0) owners.set(owner, left)
    else owners.delete(owner)
    // Workers cannot turn it off, and need not.
    if (owners.size === 0 && !ON_WORKERS) storage?.disable()
  }
}

/** The ambient holds that the running code is inside. */
export const ambientHolds = (): ReadonlyArray<Hold> => storage?.getStore()?.filter((hold) => !hold.released) ?? []

const callWithHolds = <In, A>(env: Env, fn: (input: In) => A, input: In): A => {
  const own = holdsAround(env).filter((hold) => owners.has(hold.owner))
  return own.length === 0 || storage === undefined
    ? fn(input)
    : storage.run([...own, ...ambientHolds()], () => fn(input))
}

/** Calls a user's function, with the ambient holds around `env` visible to all that it starts. */
export const callInside: typeof callWithHolds = (env, fn, input) =>
  owners.size === 0 ? fn(input) : callWithHolds(env, fn, input)
