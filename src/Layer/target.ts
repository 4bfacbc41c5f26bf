import * as O from "../internal/options/options.ts"

/** Picks one policy, and one partition of it. */
export interface Target {
  /** The configured policy. There are few, and they label metrics. Default: `"default"`. */
  readonly name?: string | undefined
  /** The partition, such as a tenant or a host. There may be millions. Default: one partition. */
  readonly key?: string | undefined
}

export const DEFAULT_NAME = "default"
export const targetFields = { name: O.text, key: O.text }

export const requireKey = (target: Target | undefined, path: string): Target => {
  O.required(target?.key, O.at(path, "key"), "text that is equal only for calls that can share a result")
  return target!
}
