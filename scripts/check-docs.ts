/**
 * Checks the README and the docs: follows every local link, parses every JSON block, and compiles and runs every
 * TypeScript block. A block whose first line starts with `// Needs`, as in `// Needs a Redis server.`, is not run.
 */
import { mkdirSync, rmSync } from "node:fs"
import { compile } from "./docs/compile.ts"
import { staleFigures } from "./docs/figures.ts"
import { brokenLinks } from "./docs/links.ts"
import { blocksOf, pages } from "./docs/pages.ts"
import { run } from "./docs/run.ts"

const problems = pages.flatMap(brokenLinks)
const blocks = pages.flatMap(blocksOf)
for (const { code, language, line, page } of blocks) {
  if (language === "json") JSON.parse(code)
  // The package check runs the one in JavaScript.
  else if (!["ts", "js", "sh", "text", "mermaid", "yaml"].includes(language))
    problems.push(`${page}:${line}: a block in "${language}" would go unchecked`)
}
const typed = blocks.filter(({ language }) => language === "ts")
const runnable = typed.filter(({ code }) => !code.startsWith("// Needs "))

// Inside the package, so that a block can import it by name.
const dir = ".docs-check"
rmSync(dir, { recursive: true, force: true })
mkdirSync(dir)
try {
  problems.push(...compile(typed, dir), ...(await run(runnable, dir)))
  problems.push(...(await staleFigures(dir)))
} finally {
  rmSync(dir, { recursive: true })
}
if (runnable.length === 0 || problems.length > 0) throw new Error(["The docs do not check", ...problems].join("\n"))
console.log(`${typed.length} code blocks compile, and ${runnable.length} of them run`)
