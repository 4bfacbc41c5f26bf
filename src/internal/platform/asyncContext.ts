/** `AsyncLocalStorage`, on the runtimes that have it. Nothing here needs it to exist. */

export interface AsyncStorage<T> {
  getStore(): T | undefined
  run<A>(store: T, task: () => A): A
  disable(): void
}

interface AsyncHooks {
  readonly AsyncLocalStorage: { new <T>(): AsyncStorage<T>; snapshot(): <A>(task: () => A) => A }
}

/** A module of Node's, without an import that bundlers for browsers would trip over. */
export const builtinModule = <T>(id: string): T | undefined =>
  (globalThis as { readonly process?: { getBuiltinModule?(id: string): T } }).process?.getBuiltinModule?.(id)

const hooks = (): AsyncHooks | undefined => builtinModule("node:async_hooks")

export const makeAsyncStorage = <T>(): AsyncStorage<T> | undefined => {
  const found = hooks()
  return found && new found.AsyncLocalStorage<T>()
}

/** Makes `task` see the present async context, whoever runs it later. */
export const inThisContext = <A>(task: () => A): (() => A) => {
  const restore = hooks()?.AsyncLocalStorage.snapshot()
  if (restore === undefined) return task
  return () => {
    let entered = false
    try {
      return restore(() => ((entered = true), task()))
    } catch (error) {
      if (entered) throw error
      // Workers refuse to enter the context of another request.
      return task()
    }
  }
}
