/** Tells the services that are listed how long a try has, and how much it matters. */
import { checked } from "../../internal/call/predicates.ts"
import type { Priority } from "../../internal/options/priority.ts"
import { PRIORITY, priorityText, TIME_LEFT, timeLeftText } from "../headers.ts"
import type { TryChanges } from "./endpoints.ts"

type Chooser = (url: URL) => boolean

export const chooserOf = (given: ReadonlyArray<string> | Chooser): Chooser => {
  if (typeof given !== "function") return (url) => given.includes(url.origin)
  const chooses = checked(given, "propagate")!
  return (url) => chooses(new URL(url))
}

export const propagated = (
  { confined, headers, url }: TryChanges,
  allows: Chooser,
  timeLeft: number,
  priority: Priority | undefined
): TryChanges => ({
  url,
  headers: [...headers, [TIME_LEFT, timeLeftText(timeLeft)], [PRIORITY, priorityText(priority)]],
  confined: [...confined, { name: TIME_LEFT, allows }, { name: PRIORITY, allows }]
})
