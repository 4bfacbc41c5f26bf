/** Compiles every TypeScript block of the README and the docs, parses every JSON block, and follows every local link. */
import { spawnSync } from "node:child_process"
import { existsSync, globSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"

/** What the examples take for granted about the reader's own program. */
const scenery = `
import type { Effect } from "effect"
declare global {
  interface User { readonly id: string; readonly name: string }
  type UserError = { readonly _tag: "NotFound" } | { readonly _tag: "Unavailable" }
  const id: string, tenant: string, guest: User, request: Request, ids: Array<string>
  const program: Effect.Effect<User, UserError>
  function fetchUser(id: string): Effect.Effect<User, UserError>
  function loadUser(id: string, signal?: AbortSignal): Promise<User>
}`

const dir = ".docs-check"
rmSync(dir, { recursive: true, force: true })
mkdirSync(dir)
writeFileSync(join(dir, "scenery.d.ts"), scenery)
writeFileSync(
  join(dir, "tsconfig.json"),
  JSON.stringify({
    extends: "../tsconfig.json",
    compilerOptions: { noUnusedLocals: false, moduleDetection: "force" },
    include: ["*.ts"]
  })
)

const problems: Array<string> = []
let blocks = 0
for (const page of ["README.md", ...globSync("docs/*.md")]) {
  const text = readFileSync(page, "utf8")
  for (const { 1: language, 2: code, index } of text.matchAll(/^```(\w*)\n([^]*?)^```$/gm)) {
    const line = text.slice(0, index).split("\n").length
    if (language === "json") JSON.parse(code!)
    // Padded, so that an error's line is the page's.
    else if (language === "ts")
      writeFileSync(join(dir, `${page.replace(/\W/g, "_")}_${++blocks}.ts`), "\n".repeat(line) + code!)
    // The package check runs the one in JavaScript.
    else if (!["js", "sh", "text", "mermaid", "yaml"].includes(language!))
      problems.push(`${page}:${line}: a block in "${language}" would go unchecked`)
  }
  for (const [, target] of text.replace(/^```[^]*?^```$/gm, "").matchAll(/\]\((?!https?:|#)([^)#\s]+)[^)]*\)/g)) {
    if (!existsSync(join(dirname(page), target!))) problems.push(`${page}: no such file ${target}`)
  }
}
const { status } = spawnSync("node_modules/.bin/tsc", ["-p", dir], { stdio: "inherit" })
rmSync(dir, { recursive: true })
if (status !== 0 || blocks === 0 || problems.length > 0)
  throw new Error(["The docs do not check", ...problems].join("\n"))
console.log(`${blocks} code blocks compile`)
