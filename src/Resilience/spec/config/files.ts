/** Reads a configuration file's bytes or text. No message quotes the file, which may hold secrets. */
import { invalid } from "../../../internal/options/invalid.ts"

export type FileContents = string | Uint8Array | ArrayBuffer

export const isFile = (input: unknown): input is FileContents =>
  typeof input === "string" || ArrayBuffer.isView(input) || input instanceof ArrayBuffer

const refusal = (found: string, allowed: string): Error => invalid("", `a file ${found}`, allowed)

/** A file starts with a byte-order mark or with ASCII, so its first two bytes tell. */
const encodingOf = ([first, second]: Uint8Array): string => {
  if ((first === 0xff && second === 0xfe) || second === 0) return "utf-16le"
  return (first === 0xfe && second === 0xff) || first === 0 ? "utf-16be" : "utf-8"
}

/** Bytes that are not valid in the encoding become U+FFFD, which `checkDecoded` refuses where it matters. */
const textOf = (file: FileContents): string => {
  if (file instanceof ArrayBuffer) return textOf(new Uint8Array(file))
  const text = typeof file === "string" ? file : new TextDecoder(encodingOf(file.subarray(0, 2))).decode(file)
  if (text.includes("\0"))
    throw refusal(
      "with NUL characters",
      typeof file === "string" ? "the bytes of a UTF-16 file: read it without an encoding" : "UTF-8 or UTF-16"
    )
  return text.replace(/^\uFEFF+/, "")
}

const lineAt = (text: string, index: number): number => text.slice(0, index).split(/\r\n?|\n/).length

const checkDecoded = (text: string, firstLine: number): void => {
  const index = text.indexOf("\uFFFD")
  if (index >= 0)
    throw refusal(
      `in an unknown encoding, at line ${firstLine - 1 + lineAt(text, index)}`,
      "one saved as UTF-8 or UTF-16"
    )
}

/** Where the text first has something that is no value, in place of a value. `JSON.parse` gives no position for that. */
const strayIn = (text: string): number => {
  const token = /("[^"\\\n]*(?:\\.[^"\\\n]*)*"|-?\d[\d.eE+-]*|true|false|null|[[\]{}:,])[ \t\r\n]*/y
  let [index, previous] = [(token.lastIndex = text.search(/[^ \t\r\n]/)), ":"]
  for (let match; (match = token.exec(text)) !== null; [index, previous] = [token.lastIndex, match[1]!])
    if (/^(?:[:,][\]}:,]|\[[}:,])$/.test(previous + match[1]!)) break
  return Math.min(index, text.trimEnd().length)
}

export const jsonIn = (file: FileContents): unknown => {
  const text = textOf(file)
  checkDecoded(text, 1)
  try {
    return JSON.parse(text)
  } catch (error) {
    const position = Number(/position (\d+)/.exec((error as Error).message)?.[1] ?? Infinity)
    throw refusal(
      text.trim() === ""
        ? "that is empty"
        : `that is not JSON, at line ${lineAt(text, Math.min(position, strayIn(text)))}`,
      "JSON, with straight double quotes and no comments or trailing commas"
    )
  }
}

const valueIn = (rest: string): string | undefined => {
  const quote = rest[0]
  if (quote !== '"' && quote !== "'" && quote !== "`") return rest.split("#", 1)[0]!.trim()
  const end = rest.indexOf(quote, 1)
  return end > 0 && /^\s*(?:#|$)/.test(rest.slice(end + 1)) ? rest.slice(1, end) : undefined
}

/** The variables of a `.env` file that are under `prefix`, and whose words are meant for us. The other lines belong to other readers. */
export const variablesIn = (
  file: FileContents,
  prefix: string,
  isMeant: (words: ReadonlyArray<string>) => boolean
): Record<string, string> => {
  const start = prefix === "" || prefix.endsWith("_") ? prefix : `${prefix}_`
  const lines = textOf(file).split(/\r\n?|\n/)
  /** The last line of another variable's quoted value. */
  let skipTo = -1
  const unclosed = new Set<string>()
  const skipValue = (line: string, index: number): [] => {
    const quote = /^[\w.-]+\s*=\s*(["'`])/.exec(line)?.[1]
    if (quote === undefined || unclosed.has(quote) || line.indexOf(quote) < line.lastIndexOf(quote)) return []
    for (skipTo = index + 1; skipTo < lines.length; skipTo++) if (lines[skipTo]!.includes(quote)) return []
    unclosed.add(quote)
    skipTo = index
    return []
  }
  return Object.fromEntries(
    lines.flatMap((whole, index) => {
      const line = whole.trim().replace(/^export\s+/, "")
      if (index <= skipTo || line === "" || line.startsWith("#")) return []
      // A line in a shell's or Docker Compose's spelling is meant for us, and must not be passed over.
      const meant = line.replace(/^(?:set\s+|\$env:|-\s+)?["']?/i, "").toUpperCase()
      const words = /^[\w.-]*/.exec(meant.slice(start.length))![0].split("_")
      if (!meant.startsWith(start.toUpperCase()) || !isMeant(words)) return skipValue(line, index)
      const equals = line.startsWith(start) ? line.indexOf("=") : -1
      const value = equals < 0 ? undefined : valueIn(line.slice(equals + 1).trim())
      if (value === undefined)
        throw refusal(
          `that cannot be read at line ${index + 1}`,
          `${start}NAME=value, with any quotes closed on the same line`
        )
      checkDecoded(value, index + 1)
      return [[line.slice(0, equals).trim(), value]]
    })
  )
}
