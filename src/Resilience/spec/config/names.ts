/** Tells our variables from the app's own, which may have the same prefix: `USERS_URL`, or Kubernetes' `USERS_SERVICE_HOST`. */
import { editDistance, fold } from "../../../internal/options/invalid.ts"
import { type Fields, membersOf, type Shape } from "../../../internal/options/options.ts"

export type Path = ReadonlyArray<string>

/** No option's name has more words. */
const MOST_WORDS = 4

/** The field that the words begin with, and how many words it takes. The longest wins: `WINDOW_CALLS` over `WINDOW`. */
export const fieldAt = (fields: Fields, words: Path): readonly [string, number] | undefined => {
  for (let length = Math.min(words.length, MOST_WORDS); length > 0; length--) {
    const name = Object.keys(fields).find((key) => fold(key) === fold(words.slice(0, length).join("")))
    if (name !== undefined) return [name, length]
  }
  return undefined
}

const fieldsIn = (shape: Shape): Fields =>
  Object.assign({}, ...membersOf(shape).map((member) => (member._tag === "Struct" ? member.fields : {})))

/** Words that speak of a connection, as in `USERS_CACHE_URL`. */
const CONNECTION = /^(?:ur[li]|host|port|addr|address|dsn|user|username|password|secret|token|path|dir|file|service)$/i
/** What people write for an option without its stage, or for a stage. Other inner options' names, such as `key`, could be anything. */
const SHORTHAND =
  /^(?:(?:max)?(?:retries|attempts|concurrency|concurrent)|backoff|breaker|circuit|ratelimiter|limiter|policy)$/

const sorted = (text: string): string => Array.from(text).sort().join("")

const isTypo = (typed: string, name: string): boolean => {
  // A wrong first letter is likely to make another word, as in CALLBACK or EDGE.
  if (typed[0] !== name[0]) return name.length >= 7 && typed === name.slice(1)
  const most = name.length >= 7 ? 2 : 1
  return (
    Math.abs(typed.length - name.length) <= most &&
    (editDistance(typed, name) <= most || sorted(typed) === sorted(name))
  )
}

/** Whether the words name an option, or look as if they were meant to. */
export const isMeant = (shape: Shape, words: Path): boolean => {
  const fields = fieldsIn(shape)
  const [name, length = 0] = fieldAt(fields, words) ?? []
  const rest = words.slice(length)
  if (name !== undefined) {
    const inner = fields[name]!.shape
    if (rest.length === 0 || inner._tag === "Dictionary" || fieldAt(fieldsIn(inner), rest) !== undefined) return true
    if (inner._tag === "Text") return false
  }
  if (rest.some((word) => CONNECTION.test(word))) return false
  if (name !== undefined) return true
  const starts = words.slice(0, MOST_WORDS).map((_, index) => fold(words.slice(0, index + 1).join("")))
  // A variable that leaves out the stage, such as USERS_FAILURE_RATE, or that leaves out DEFAULTS.
  const inside = Object.values(fields).flatMap((field) => Object.entries(fieldsIn(field.shape)))
  const isMisplaced = inside.some(
    ([inner, kind]) =>
      starts.includes(fold(inner)) && (/[A-Z]/.test(inner) || Object.keys(fieldsIn(kind.shape)).length > 0)
  )
  const names = Object.keys(fields).map(fold)
  return isMisplaced || starts.some((typed) => SHORTHAND.test(typed) || names.some((each) => isTypo(typed, each)))
}
