import { choice } from "./options.ts"

export const priorities = ["low", "normal", "high", "critical"] as const

/** How much a call matters. Under pressure, lower priorities are shed first. */
export type Priority = "low" | "normal" | "high" | "critical"

export const priority = choice(...priorities)

export const rankOf = (given: Priority | undefined): number => (given === undefined ? 1 : priorities.indexOf(given))
