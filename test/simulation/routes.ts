/** Makes a history fail over: most or all of its calls have `keys` in place of `key`, and its spec may have `balance`. */
import type { Dice } from "./dice.ts"
import type { History, Plan } from "./history.ts"
import { KEY_LISTS } from "./options.ts"

export const withRoutes = (history: History, dice: Dice): History => {
  const share = dice.pick([0.5, 1])
  const usual = dice.pick(KEY_LISTS)

  const routed = (plan: Plan): Plan => {
    const { key: _, ...options } = plan.options!
    const tries = plan.tries!.map((work) => (work.nested ? { ...work, nested: routed(work.nested) } : work))
    // A wrapped function is not told its key.
    if (plan.wrapped || !dice.chance(share)) return { ...plan, tries }
    return { ...plan, tries, options: { ...options, keys: dice.chance(0.8) ? usual : dice.pick(KEY_LISTS) } }
  }

  // Controls mostly have no key, and would then never meet these calls.
  const steps = history.steps!.map((step) => {
    if (step.call) return { ...step, call: routed(step.call) }
    return step.control && dice.chance(share) ? { ...step, control: { ...step.control, key: dice.pick(usual) } } : step
  })
  return { ...history, steps, spec: { ...history.spec, ...(dice.chance(0.4) && { balance: true }) } }
}
