/** Keeps users' text short. */
import { digest } from "./digest.ts"

/** A slice of 13 characters or more keeps the whole of its string alive, and a copy does not. */
export const copy = (text: string): string => (text.length < 13 ? text : (JSON.parse(JSON.stringify(text)) as string))

/** At most `length` code units, and never half of a surrogate pair. */
export const clip = (text: string, length: number): string =>
  text.length <= length ? text : copy(text.slice(0, (text.codePointAt(length - 1) ?? 0) > 0xffff ? length - 1 : length))

/** `clip`, with a mark where it cut. */
export const abridge = (text: string, length: number): string =>
  text.length <= length ? text : `${clip(text, length - 3)}...`

export const LONGEST_KEY = 256
const KEPT = 192

/** Shortens a long key to its start and its digest. The result is one character over `LONGEST_KEY`, so no short key equals it. */
export const shortKey = (key: string): string =>
  key.length <= LONGEST_KEY ? key : clip(key, KEPT).padEnd(KEPT + 1, "…") + digest(key)

export const isShortKey = (key: string): boolean => key.length === LONGEST_KEY + 1 && /…[\da-f]{64}$/.test(key)
