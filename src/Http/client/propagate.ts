/** Tells the services that are listed how long a try has, and how much it matters. */
import { checked } from "../../internal/call/predicates.ts"
import * as O from "../../internal/options/options.ts"
import type { Priority } from "../../internal/options/priority.ts"
import { PRIORITY, priorityText, TIME_LEFT, timeLeftText } from "../headers.ts"
import type { TryChanges } from "./endpoints.ts"

type Chooser = (url: URL) => boolean

const origin = O.scalar(
  { _tag: "Text" },
  'an http or https origin with no path, such as "https://a.example.com"',
  (value) => {
    const url = typeof value === "string" && URL.canParse(value) ? new URL(value) : undefined
    return url && /^https?:\/\/[^*]+$/.test(url.origin) && url.href === `${url.origin}/` ? url.origin : undefined
  }
)

export const propagate = O.either((value) => typeof value === "function", O.predicate, O.list(origin))

export const chooserOf = (given: ReturnType<typeof propagate.read>): Chooser => {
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
