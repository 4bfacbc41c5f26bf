/** Reads the `RateLimit` field of draft-ietf-httpapi-ratelimit-headers-10, such as `"hourly";r=0;t=30, "daily";r=9`. */

const LONGEST_FIELD = 4096

/** The seconds until each quota that is spent has more. Draft 7's `limit=10, remaining=0, reset=5` is read too. */
export const spentResets = (field: string | undefined): ReadonlyArray<number> => {
  // A name is quoted, and may hold anything.
  const bare = (field ?? "").slice(0, LONGEST_FIELD).replace(/"(?:[^"\\]|\\.)*"/g, "")
  const old = /\bremaining=0+\b/.test(bare) ? /\breset=(\d{1,15})/.exec(bare)?.[1] : undefined
  if (old !== undefined) return [Number(old)]
  return bare.split(",").flatMap((item) => {
    const seconds = /; *r=0+ *(?:;|$)/.test(item) ? /; *t=(\d{1,15})/.exec(item)?.[1] : undefined
    return seconds === undefined ? [] : Number(seconds)
  })
}
