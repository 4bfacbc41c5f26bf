/**
 * Compares the built declarations with `api.txt` and the API reference, or with `--write` updates both. The listing has each
 * entry point's names, then every declaration that they reach. A public name without a doc comment is an error.
 */
import { readFileSync, writeFileSync } from "node:fs"
import { posix } from "node:path"
import { type Declaration, referenceOf, undocumentedMembers } from "./docs/reference.ts"

interface Module {
  readonly own: Map<string, Array<Declaration>>
  /** Imported and re-exported names: the file, and the name there, or `*` for a namespace. */
  readonly links: Map<string, readonly [string, string]>
  readonly exported: Set<string>
}

const modules = new Map<string, Module>()
const undocumented: Array<string> = []

const load = (file: string): Module => {
  if (modules.has(file)) return modules.get(file)!
  const module: Module = { own: new Map(), links: new Map(), exported: new Set() }
  modules.set(file, module)
  const statements = readFileSync(file, "utf8").split(/^(?=\/\*\*|(?:import|export|declare|interface|type) )/m)
  statements.forEach((statement, index) => {
    const documented = statements[index - 1]?.startsWith("/**") ?? false
    const doc = documented ? statements[index - 1]! : ""
    const text = statement.replace(/^\s*\/\*\*[^]*?\*\/\n/gm, "").trim()
    const [, verb, list, namespace, path] =
      /^(import|export) (?:type )?(?:\{([^}]*)\}|\* as (\w+))(?: from "([^"]+)")?;/.exec(text) ?? []
    const names =
      namespace === undefined
        ? (list?.split(",") ?? []).map((item) =>
            item
              .replace(/^\s*type /, "")
              .trim()
              .split(" as ")
          )
        : [["*", namespace]]
    for (const [original, name = original!] of names.filter(([first]) => first !== "")) {
      if (verb === "export") module.exported.add(name)
      if (verb === "export" && original === "*" && !documented) undocumented.push(name)
      if (path?.startsWith("."))
        module.links.set(name, [posix.join(posix.dirname(file), path.replace(/\.[jt]s$/, ".d.ts")), original!])
    }
    const declared = /^(export )?(?:declare )?(?:abstract )?(?:const|class|interface|type|function) (\w+)/.exec(text)
    if (declared === null) return
    module.own.set(declared[2]!, [
      ...(module.own.get(declared[2]!) ?? []),
      { name: declared[2]!, file, text, doc, source: statement }
    ])
    if (declared[1] !== undefined) module.exported.add(declared[2]!)
  })
  return module
}

const resolve = (file: string, name: string): Array<Declaration> => {
  const { links, own } = load(file)
  const link = links.get(name)
  return own.get(name) ?? (link === undefined || link[1] === "*" ? [] : resolve(...link))
}

const reached = new Set<Declaration>()

const namesOf = (file: string, prefix: string): Array<readonly [string, ReadonlyArray<Declaration>]> =>
  [...load(file).exported].sort().flatMap((name) => {
    const link = load(file).links.get(name)
    if (link?.[1] === "*") return namesOf(link[0], `${name}.`)
    const declarations = resolve(file, name)
    if (declarations.length === 0 || !declarations.every(({ doc }) => doc !== "")) undocumented.push(prefix + name)
    for (const declaration of declarations) reached.add(declaration)
    return [[prefix + name, declarations] as const]
  })

const { exports } = JSON.parse(readFileSync("package.json", "utf8")) as {
  exports: Record<string, { types?: { default: string } }>
}
const named = Object.entries(exports).flatMap(([path, { types }]) =>
  types === undefined
    ? []
    : [[`effect-resilience${path.slice(1)}`, namesOf(posix.normalize(types.default), "")] as const]
)
const entries = named.map(([entry, names]) => `# ${entry}\n\n${names.map(([name]) => name).join("\n")}`)

for (const { file, text } of reached) {
  const code = text.replace(/"[^"]*"/g, "")
  for (const [word] of code.matchAll(/(?<![.\w])[A-Z]\w*|\w+_base\b/g))
    for (const declaration of resolve(file, word)) reached.add(declaration)
  for (const [, namespace, name] of code.matchAll(/\b(\w+)\.(\w+)/g)) {
    const link = load(file).links.get(namespace!)
    if (link?.[1] === "*") for (const declaration of resolve(link[0], name!)) reached.add(declaration)
  }
}

const declarations = [...reached].map(({ text }) => text.replace(/^(?:export )?(?:declare )?/, "")).sort()
const listing = `${[...entries, "# Declarations", ...declarations].join("\n\n")}\n`
const problems = [
  ...undocumented.map((name) => `${name} has no doc comment`),
  ...undocumentedMembers(named).map((name) => `${name} has no doc comment`),
  ...declarations
    .filter((text) => /\bany\b/.test(text))
    .map((text) => `A public type has an any: ${text.split("\n")[0]}`)
]
const files = { "api.txt": listing, "docs/reference/api.md": referenceOf(named, [...reached]) }
for (const [file, text] of Object.entries(files)) {
  if (process.argv.includes("--write")) writeFileSync(file, text)
  else if (readFileSync(file, "utf8") !== text)
    problems.push(`The public API differs from ${file}. Run \`npm run api\`, and check that the change breaks no user.`)
}
if (problems.length > 0) throw new Error(problems.join("\n"))
console.log(`api.txt matches the build: ${declarations.length} declarations`)
