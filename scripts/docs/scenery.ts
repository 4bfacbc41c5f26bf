/** What the examples take for granted about the reader's own program. Each export is a global in every block. */
import * as Effect from "effect/Effect"

export interface User {
  readonly id: string
  readonly name: string
}

export type UserError = { readonly _tag: "NotFound" } | { readonly _tag: "Unavailable" }

export const id: string = "7"
export const ids: Array<string> = ["7", "8", "9"]
export const tenant: string = "acme"
export const guest: User = { id: "guest", name: "Guest" }
export const request: Request = new Request("https://example.com/users/7")

export const fetchUser = (id: string): Effect.Effect<User, UserError> => Effect.succeed({ id, name: "Ada" })

export const program: Effect.Effect<User, UserError> = fetchUser(id)

export const loadUser = async (id: string, signal?: AbortSignal): Promise<User> => {
  signal?.throwIfAborted()
  return { id, name: "Ada" }
}
