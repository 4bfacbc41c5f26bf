import { processWide } from "../../internal/platform/copies.ts"

/** One switchboard for the whole process, since it has to reach every policy, however that was made. */
export const switches = /* @__PURE__ */ processWide("chaos/1", () => ({
  all: undefined as boolean | undefined,
  named: new Map<string, boolean>()
}))

const set = (on: boolean | undefined, name: string | undefined): void => {
  if (name === undefined) {
    switches.all = on
    switches.named.clear()
  } else if (on === undefined) switches.named.delete(name)
  else switches.named.set(name, on)
}

/** Switches chaos at run time, for the named policy or for all. The latest switch wins over each policy's `enabled`. */
export const Chaos = {
  enable: (name?: string): void => set(true, name),
  disable: (name?: string): void => set(false, name),
  /** Leaves it to each policy's `enabled` option again. */
  reset: (name?: string): void => set(undefined, name)
}
