/** Runs every example. Each asserts its own outcome, and must exit by itself. `check-package.ts` runs the main one. */
import { execFileSync } from "node:child_process"
import { readdirSync } from "node:fs"

for (const file of readdirSync("examples").filter((name) => name !== "serve.ts" && name !== "outage.ts")) {
  console.log(`\n== ${file}`)
  execFileSync(process.execPath, [`examples/${file}`], { stdio: "inherit", timeout: 60_000 })
}
