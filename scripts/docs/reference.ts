/** Writes the API reference from the doc comments of the built declarations. */

export interface Declaration {
  readonly name: string
  readonly file: string
  /** Without comments. */
  readonly text: string
  /** Its own doc comment, and the declaration with those of its members. */
  readonly doc: string
  readonly source: string
}

/** Each entry point, with each of its names and their declarations. */
type Entries = ReadonlyArray<readonly [string, ReadonlyArray<readonly [string, ReadonlyArray<Declaration>]>]>

interface Member {
  readonly name: string
  readonly type: string
  readonly doc: string
}

const textOf = (comment: string): string =>
  comment
    .replace(/^\s*\/\*\*|\*\/\s*$/g, "")
    .replace(/^ *\* ?/gm, "")
    .trim()

const oneLine = (text: string): string =>
  text
    .replace(/\/\*\*[^]*?\*\//g, "")
    .replace(/\s+/g, " ")
    .trim()

const proseOf = (comment: string): string => {
  const [prose, ...examples] = textOf(comment).split("@example")
  return [oneLine(prose!), ...examples.map((code) => `\`\`\`text\n${code.trim()}\n\`\`\``)].filter(Boolean).join("\n\n")
}

/** An optional member needs no `undefined`. */
const typeOf = (name: string, text: string): string => {
  const type = oneLine(text).replace(/\bO\./g, "")
  return name.endsWith("?") && !type.startsWith("(this") ? type.replace(/ \| undefined$/, "") : type
}

/** The compiler indents a declaration's own members by four spaces. */
const membersOf = ({ source }: Declaration): ReadonlyArray<Member> =>
  Array.from(
    source.matchAll(
      /^(?: {4}(\/\*\*(?:(?!\*\/)[^])*\*\/)\n)? {4}(?:static )?(?:readonly )?(\w+\??)(?:: |(?=[(<]))([^]*?);\n(?! {5}| {4}[})\]>])/gm
    ),
    ([, doc = "", name, type]) => ({ name: name!, doc, type: typeOf(name!, type!) })
  ).filter(({ name }) => name !== "_tag")

const codeIn = (text: string): string => (text.includes("`") ? `\`\` ${text} \`\`` : `\`${text}\``)

const bodyOf = (declaration: Declaration, all: ReadonlyArray<Declaration>): string => {
  const { doc, name, text } = declaration
  const members = membersOf(declaration)
  // The fields of an error are in the Schema that its class extends.
  const base = all.find((each) => each.name === `${name}_base`)?.text ?? ""
  const fields = Array.from(
    base.matchAll(/^ {4}(?:readonly )?(\w+): Schema\.(?:Literals<readonly \[(.*)\])?/gm),
    ([, field, values]) => (values === undefined ? `\`${field}\`` : `\`${field}\` (${values})`)
  )
  const code = text.replace(/^(?:export )?(?:declare )?/, "").replace(/import\("[^"]+"\)\.| extends \w+_base/g, "")
  const isListed = members.length > 0 && /^(?:interface|class) /.test(code)
  // A name that only stands for another type is described by that type's members.
  const target = /^type \w+(?:<[^>]*>)? = (\w+?)(?:Type)?(?:<\w+>)?;$/.exec(code)?.[1]
  const meant = target && all.find((each) => each.name === name && each.text.startsWith("export interface"))
  if (meant) return bodyOf(meant, all)
  const signature = isListed ? oneLine(code.slice(0, code.search(/(?<=[\w>]) \{\n/))) : code
  return [
    proseOf(doc),
    fields.length > 0 ? `Fields: ${fields.join(", ")}.` : `\`\`\`text\n${signature}\n\`\`\``,
    members
      .filter((member) => isListed || member.doc !== "")
      .map(
        (member) =>
          `- **${member.name}** ${codeIn(member.type)}${member.doc && `: ${proseOf(member.doc).replaceAll("\n", "\n  ").replace(/ +$/gm, "")}`}`
      )
      .join("\n")
  ]
    .filter(Boolean)
    .join("\n\n")
}

/** Those that only describe the shape of another library's object need none. */
export const undocumentedMembers = (entries: Entries): ReadonlyArray<string> =>
  [...new Set(entries.flatMap(([, names]) => names.flatMap(([, declarations]) => declarations)))]
    .filter(({ doc, text }) => text.startsWith("export interface") && !textOf(doc).startsWith("The parts of"))
    .flatMap((declaration) =>
      membersOf(declaration).flatMap(({ doc, name }) => (doc === "" ? `${declaration.name}.${name}` : []))
    )

const MOST_WANTED = [
  "Spec",
  "CallOptions",
  "Client",
  "RetryOptions",
  "BackoffData",
  "SpreadOptions",
  "CircuitBreakerOptions",
  "CircuitBreakerMethods",
  "BulkheadOptions",
  "RateLimiterOptions",
  "CacheOptions",
  "HttpSpec",
  "HttpOptions",
  "LimitSpec",
  "Payloads"
]

export const referenceOf = (entries: Entries, reached: ReadonlyArray<Declaration>): string => {
  const shown = new Map<Declaration, string>()
  const sections = entries.flatMap(([entry, names]) => {
    const own = names.filter(([, [first]]) => !shown.has(first!))
    const repeated = names.filter(([, [first]]) => shown.has(first!)).map(([name]) => `\`${name}\``)
    for (const [name, declarations] of own) for (const each of declarations) shown.set(each, name)
    return [
      `## ${entry}`,
      ...(repeated.length > 0 ? [`Described above: ${repeated.join(", ")}.`] : []),
      ...own.flatMap(([name, declarations]) => [`### ${name}`, ...declarations.map((each) => bodyOf(each, reached))])
    ]
  })
  const parts = reached
    .filter(
      (each) =>
        !shown.has(each) &&
        !each.name.endsWith("_base") &&
        ![...shown.values()].includes(each.name) &&
        (each.doc !== "" || membersOf(each).some(({ doc }) => doc !== "")) &&
        membersOf(each).length > 0
    )
    .toSorted((a, b) => (a.name + a.file < b.name + b.file ? -1 : 1))
  return `${[
    "# API reference",
    "Every export, with its options and their defaults. `npm run api` makes this page from the doc comments, so edit those.",
    `Entry points: ${entries.map(([entry]) => `[${entry}](#${entry.replace("/", "").toLowerCase()})`).join(", ")}.`,
    `Most wanted: ${MOST_WANTED.map((name) => `[${name}](#${name.toLowerCase()})`).join(", ")}.`,
    ...sections,
    "## Parts of those types",
    "These are not exported. The types above are made of them.",
    ...parts.flatMap((each) => [`### ${each.name}`, bodyOf(each, reached)])
  ].join("\n\n")}\n`
}
