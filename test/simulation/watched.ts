/** Gives the spec that the library gets: each use of its functions is logged, and one may make the history's mistake. */
import type { Spec } from "./history.ts"
import type { Log } from "./log.ts"

const mapValues = (record: Spec, change: (value: any, name: string) => unknown) =>
  Object.fromEntries(Object.entries(record).map(([name, value]) => [name, change(value, name)]))

export const watched = (log: Log, spec: Spec) => {
  const { mistake } = log.history
  const { wrappers } = log

  const watch = (original: any, option: string) => {
    if (typeof original !== "function") return original
    const isMistaken = option === mistake?.option
    const wrapper = (about: unknown) => {
      if (log.isOver) return original(about, log.world)
      log.asked.push({ ...log.world.moment(), name: original.name, about, isMistaken })
      if (isMistaken && mistake.throws) throw Object.assign(new Error("mistake"), { kind: "mistake" })
      return isMistaken ? Promise.resolve(false) : original(about, log.world)
    }
    return isMistaken ? wrapper : (wrappers.get(original) ?? wrappers.set(original, wrapper).get(original))
  }

  return mapValues(spec, (options, stage) =>
    typeof options === "object"
      ? mapValues(options, (value, name) => watch(value, `${stage}.${name}`))
      : watch(options, stage)
  )
}
