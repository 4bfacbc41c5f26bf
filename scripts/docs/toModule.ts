/** Turns a code block into a JavaScript module. */
import { transformSync } from "esbuild"
import { parseAst } from "vitest/node"

const tsconfigRaw = { compilerOptions: { experimentalDecorators: true } }

const prelude = `
import * as $Effect from "effect/Effect"
const $run = (value) => $Effect.isEffect(value) ? $Effect.runPromise(value) : value
`

/** An example often only builds an Effect, which would do nothing. So one that stands as a statement is run. */
export const toModule = (typescript: string): string => {
  let { code } = transformSync(typescript, { loader: "ts", tsconfigRaw })
  for (const statement of parseAst(code).body.toReversed()) {
    if (statement.type !== "ExpressionStatement") continue
    const { end, start } = statement
    code = `${code.slice(0, start)}await $run((${code.slice(start, end).replace(/;$/, "")}));${code.slice(end)}`
  }
  return prelude + code
}
