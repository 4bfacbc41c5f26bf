/** Checks the types of code blocks. */
import { spawnSync } from "node:child_process"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { type Block, nameOf } from "./pages.ts"
import * as scenery from "./scenery.ts"

const globals = `
import type * as scenery from "../scripts/docs/scenery.ts"
declare global {
  type User = scenery.User
  type UserError = scenery.UserError
  const ${Object.keys(scenery)
    .map((name) => `${name}: typeof scenery.${name}`)
    .join(", ")}
}`

const tsconfig = {
  extends: "../tsconfig.json",
  // NestJS needs the older decorators.
  compilerOptions: { experimentalDecorators: true, noUnusedLocals: false, moduleDetection: "force" },
  include: ["*.ts"]
}

/** Gives the compiler's complaints. `dir` is a folder at the top of the package. */
export const compile = (blocks: ReadonlyArray<Block>, dir: string): Array<string> => {
  writeFileSync(join(dir, "globals.ts"), globals)
  writeFileSync(join(dir, "tsconfig.json"), JSON.stringify(tsconfig))
  // Padded, so that an error's line is the page's.
  for (const block of blocks) writeFileSync(join(dir, `${nameOf(block)}.ts`), "\n".repeat(block.line) + block.code)
  // A block that starts with a file's name, as in `// shop.ts`, can be imported by other blocks.
  for (const { code } of blocks) {
    const name = /^\/\/ (\w+\.ts)\n/.exec(code)?.[1]
    if (name !== undefined) writeFileSync(join(dir, name), code)
  }
  const { error, status, stderr, stdout } = spawnSync("node_modules/.bin/tsc", ["-p", dir], { encoding: "utf8" })
  return status === 0 ? [] : [error?.message ?? stdout + stderr]
}
