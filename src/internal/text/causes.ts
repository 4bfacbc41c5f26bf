export type Loose = Readonly<Record<string, unknown>>

const MOST_CAUSES = 8

export const loose = (value: unknown): Loose => (typeof value === "object" && value !== null ? (value as Loose) : {})

/** The outcome and its causes, outermost first. */
export const causesOf = (outcome: unknown): ReadonlyArray<Loose> => {
  const chain = [loose(outcome)]
  while (chain.length < MOST_CAUSES && chain.at(-1)!.cause !== undefined) chain.push(loose(chain.at(-1)!.cause))
  return chain
}

/** The HTTP status or the `code` that an operator can look up. Neither holds anything of the call. */
export const clueIn = (outcome: unknown): { readonly status: number } | { readonly code: string } | undefined => {
  try {
    for (const { code, response, status = loose(response).status, statusCode } of causesOf(outcome)) {
      const found = [status, statusCode].find((each) => typeof each === "number" && each >= 100 && each < 1000)
      if (found !== undefined) return { status: found as number }
      if (typeof code === "string" && /^[\w.-]{1,60}$/.test(code)) return { code }
    }
  } catch {
    // A getter that throws gives no clue.
  }
  return undefined
}

/** Adds the error's status or code to a text about it, unless the text has that already. */
export const withClue = (text: string, error: unknown): string => {
  const clue = clueIn(error)
  const words = clue && ("status" in clue ? `status ${clue.status}` : clue.code)
  return words === undefined || text.includes(words) ? text : `${text} (${words})`
}
