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
    "Resilience.retry({ retires: 3 })",
    "PoliciesLayer({ policies: { users: { retry: { retires: 3, budget: true } } } })"
  ],
  brust: [
    "RateLimiterLayer({ limit: 1, per: 1, brust: 1 })",
    "RateLimiterLayer({ limits: [{ limit: 1, per: 1, brust: 1 }] })",
    "Resilience.toPromise({ rateLimit: { limits: [{ limit: 1, per: 1, brust: 1 }] } })"
  ],
  cooperativ: ["Resilience.toPromise({ timeout: { duration: 1, cooperativ: true } })"],
  observe: ['Resilience.toPromise({ circuitBreaker: { mode: "observ" } })'],
  RetryStage: ["Resilience.toPromise({ retry: 3 })"]
}

const inVariable = '{ retry: { backoff: { type: "linear", base: "1s" } }, bulkhead: { concurrency: "adaptive" } }'
const compiling = [
  `${inVariable}; Resilience.toPromise(hovered).bulkhead.state(); Resilience.standard(hovered)(call)`,
  "call.pipe(Resilience.retry(expBackoff))"
]

/** Each `^` stands before an option. */
const documented = [
  "Resilience.toPromise({ ^name: '', ^timeout: { ^duration: 1, ^cooperative: true }, ^balance: true })",
  "Resilience.toPromise({ ^retry: { ^when: () => true, ^backoff: { type: 'linear', ^base: 1, ^jitter: 'full' } } })",
  "Resilience.toPromise({ ^rateLimit: { ^limits: [{ ^limit: 1, ^per: 1 }] } }, { ^telemetry: { ^logs: true } })",
  "Resilience.standard({ ^cache: { ^ttl: 1 }, ^hedge: { ^delay: 1, ^budget: { ^ratio: 0.1 } } })",
  "CircuitBreakerLayer({ ^openFor: 1, ^overrides: { payments: { ^probes: 1 } } })",
  "RateLimiterLayer({ ^limit: 1, ^per: 1, ^maxKeys: 1 })"
]

const staged = ["cache", "lock", "retry", "hedge", "throttle", "circuitBreaker", "bulkhead", "rateLimit", "chaos"]

const hovers = [
  "Resilience.standard({ timeout: 1, circuitBreaker: true, retry: true })(call)",
  "call.pipe(Resilience.timeout(1), Resilience.circuitBreaker(), Resilience.fallback(0, { when: () => true }))",
  "Resilience.stream(Stream.fromEffect(call), Resilience.standard({ timeout: 1, circuitBreaker: true }))"
]

const start = `import { type Effect, Stream } from "effect"
import { CircuitBreakerLayer, expBackoff, PoliciesLayer, RateLimiterLayer, Resilience } from "effect-resilience"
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
  for (const code of compiling) {
    write(code)
    assert.deepEqual(service.getSemanticDiagnostics(file), [], code)
  }

  const assertDocumented = (option: string, parts: unknown): void =>
    assert.match(
      ts.displayPartsToString(parts),
      /\w{2}.*\s(?:Default|By default|Required)/s,
      `${option} lacks its meaning or its default`
    )
  for (const code of documented) {
    write(code.replaceAll("^", ""))
    for (const [earlier, { index }] of [...code.matchAll(/\^/g)].entries())
      assertDocumented(
        code.slice(index),
        service.getQuickInfoAtPosition(file, start.length + index - earlier).documentation
      )
  }
  // Completion lists every option of a stage.
  for (const stage of staged) {
    const code = `Resilience.toPromise({ ${stage}: { `
    write(`${code} } })`)
    const at = start.length + code.length
    const { entries } = service.getCompletionsAtPosition(file, at, {})
    assert.ok(entries.length > 4, stage)
    for (const { name } of entries)
      assertDocumented(`${stage}.${name}`, service.getCompletionEntryDetails(file, at, name).documentation)
  }
  console.log("Type errors start with the misspelt key, and hovers show the errors and each option's docs")
}
