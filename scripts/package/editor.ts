/** What an editor with TypeScript 5 says of a misspelt option, and shows for a protected Effect. */
import assert from "node:assert/strict"
import { readFileSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { join } from "node:path"

const misspelt = {
  retires: [
    "Resilience.toPromise({ retry: { retires: 3 } })",
    "Resilience.toPromise({ timeout: 1, retry: { retires: 3, budget: true } })",
    "Resilience.standard({ retry: { retires: 3 } })",
    "Resilience.retry({ retires: 3 })"
  ],
  brust: ["RateLimiterLayer({ limit: 1, per: 1, brust: 1 })"]
}

const hovers = [
  "Resilience.standard({ timeout: 1, circuitBreaker: true, retry: true })(call)",
  "call.pipe(Resilience.timeout(1), Resilience.circuitBreaker(), Resilience.fallback(0, { when: () => true }))",
  "Resilience.stream(Stream.fromEffect(call), Resilience.standard({ timeout: 1, circuitBreaker: true }))"
]

const start = `import { type Effect, Stream } from "effect"
import { RateLimiterLayer, Resilience } from "effect-resilience"
declare const call: Effect.Effect<number, "gone">
const hovered = `

export const checkEditor = (app: string): void => {
  const ts = createRequire(join(app, "package.json"))("typescript")
  const file = join(app, "editor.mts")
  let version = 0
  const service = ts.createLanguageService({
    ...ts.sys,
    useCaseSensitiveFileNames: () => true,
    getScriptFileNames: () => [file],
    getScriptVersion: (name: string) => String(name === file ? version : 0),
    getScriptSnapshot: (name: string) => ts.ScriptSnapshot.fromString(readFileSync(name, "utf8")),
    getCompilationSettings: () => ({ module: ts.ModuleKind.NodeNext, strict: true, types: [] }),
    getDefaultLibFileName: ts.getDefaultLibFilePath
  })
  const write = (code: string): void => {
    writeFileSync(file, start + code)
    version++
  }

  for (const [key, calls] of Object.entries(misspelt)) {
    for (const code of calls) {
      write(code)
      const message: string = ts.flattenDiagnosticMessageText(service.getSemanticDiagnostics(file)[0].messageText, "\n")
      assert.ok(message.slice(0, 300).includes(key), message)
    }
  }
  for (const code of hovers) {
    write(code)
    const shown: string = ts.displayPartsToString(service.getQuickInfoAtPosition(file, start.length - 4).displayParts)
    assert.match(shown, /^const hovered: (?:Effect|Stream)\.\w+<number, [^<]*>$/)
    for (const error of ['"gone"', "TimeoutError", "CircuitOpenError"]) assert.ok(shown.includes(error), shown)
  }
  console.log("Type errors start with the misspelt key, and hovers show the errors")
}
