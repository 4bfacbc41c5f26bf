import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { StoreError } from "../../Errors.ts"
import { detached } from "../../internal/call/detached.ts"
import type { Env } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { toEffect } from "../../internal/call/thenable.ts"
import { makeError } from "../../internal/text/errorClasses.ts"
import { type StoreAccess, storeFailure } from "../../Store/access.ts"
import { type CacheBackend, isEntry, portable, staleByWall } from "./backends.ts"
import type { CacheStore, Settings } from "./options.ts"

export const customBackend = (
  name: string,
  access: StoreAccess,
  store: CacheStore,
  settings: Settings
): CacheBackend => {
  const use = (env: Env, key: string, operation: (key: string) => unknown): Effect.Effect<unknown, StoreError> =>
    access.watch(
      env,
      Effect.suspend(() => toEffect(operation(JSON.stringify([name, settings.version, key])))).pipe(
        Effect.catchCause((cause) => Effect.fail(storeFailure("The cache's store failed", Cause.squash(cause)))),
        Effect.timeoutOrElse({
          duration: settings.storeTimeout,
          orElse: () =>
            Effect.fail(
              makeError<StoreError>("StoreError", {
                reason: "timeout",
                message: "The cache's store did not answer within storeTimeout"
              })
            )
        })
      )
    )
  /** Writes that the store has not finished, whatever `storeTimeout` says. It has no versions, so they may land after a change. */
  const writes = new Map<string, Set<{ isUndone: boolean }>>()
  const undo = (key: string): void => writes.get(key)?.forEach((write) => (write.isUndone = true))
  const isUndone = (key: string): boolean => [...(writes.get(key) ?? [])].some((write) => write.isUndone)
  const tracked = (key: string, full: string, set: () => unknown): Effect.Effect<unknown, unknown> =>
    Effect.withFiber((fiber) => {
      const [write, pending] = [{ isUndone: false }, writes.get(key) ?? new Set<{ isUndone: boolean }>()]
      if (writes.size >= settings.maxKeys && pending.size === 0) writes.delete(writes.keys().next().value!)
      writes.set(key, pending.add(write))
      const settle = Effect.suspend(() => (write.isUndone ? Effect.exit(toEffect(store.delete(full))) : Effect.void))
      const running = spawn(
        detached(fiber).context,
        Effect.ensuring(
          Effect.suspend(() => toEffect(set())),
          settle
        )
      )
      running.addObserver(
        () => pending.delete(write) && pending.size === 0 && writes.get(key) === pending && writes.delete(key)
      )
      return Fiber.join(running)
    })
  return {
    staleFor: staleByWall,
    read: (env, key) =>
      Effect.suspend(() => {
        const isSuspect = isUndone(key)
        return Effect.map(
          use(env, key, (full) => store.get(full)),
          (entry) => ({ entry: !isSuspect && isEntry(entry) ? entry : undefined, version: 0 })
        )
      }),
    write: (env, key, entry, { keepMs }) =>
      use(env, key, (full) => (undo(key), tracked(key, full, () => store.set(full, portable(entry), keepMs)))),
    remove: (env, key) => use(env, key, (full) => (undo(key), store.delete(full)))
  }
}
