/** Makes a failing history smaller. Each part of a history is optional, so it is enough to take parts out. */
import { type History, isValid } from "./history.ts"

/** Each copy of `value` that lacks one element or one field, at any depth. The largest cuts come first. */
function* smaller(value: any): Generator<any> {
  if (typeof value !== "object") return
  const isList = Array.isArray(value)
  for (const name of Object.keys(value)) {
    const { [name]: _, ...rest } = value
    // A control needs its name, and a mistake all its parts.
    if (!["name", "option", "throws"].includes(name)) yield isList ? Object.values(rest) : rest
  }
  for (const name of Object.keys(value)) {
    if (name === "keys" && value.keys.length === 1) continue
    for (const part of smaller(value[name])) yield Object.assign(isList ? [] : {}, value, { [name]: part })
  }
}

const isRunnable = ({ spec = {}, steps = [] }: History) =>
  isValid(spec) && steps.every(({ reconfigure }) => !reconfigure || isValid({ ...spec, ...reconfigure }))

/** Gives a history that fails, and from which no single part can be taken without its passing. */
export const shrink = async (history: History, fails: (candidate: History) => Promise<boolean>): Promise<History> => {
  for (const candidate of smaller(history)) {
    if (isRunnable(candidate) && (await fails(candidate))) return shrink(candidate, fails)
  }
  return history
}
