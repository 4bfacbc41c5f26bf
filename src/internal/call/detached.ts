import * as Context from "effect/Context"
import * as Scope from "effect/Scope"
import { type Env, envOf } from "../platform/env.ts"
import { withFrame } from "./frame.ts"
import { withHold } from "./holds.ts"

const withoutScope = Context.omit(Scope.Scope)

/** The caller's services without its deadline, its holds or its scope, for work that goes on in the background. */
export const detached = (env: Env): Env => envOf(withFrame(withHold(withoutScope(env.context), undefined)))
