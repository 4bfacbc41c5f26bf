/** The pages of the manual, and their code blocks. */
import { globSync, readFileSync } from "node:fs"

export interface Block {
  readonly page: string
  /** The line of its opening fence. */
  readonly line: number
  readonly language: string
  readonly code: string
}

const fenced = /^```(.*)\n([^]*?)^```$/gm

export const pages = ["README.md", ...globSync("docs/**/*.md").sort()]

export const blocksOf = (page: string): Array<Block> => {
  const text = readFileSync(page, "utf8")
  return [...text.matchAll(fenced)].map(({ 1: language, 2: code, index }) => ({
    page,
    line: text.slice(0, index).split("\n").length,
    language: language!,
    code: code!
  }))
}

export const proseOf = (page: string): string => readFileSync(page, "utf8").replace(fenced, "")

/** A file name for a block, with no ending. */
export const nameOf = ({ line, page }: Block): string => `${page.replace(/\W/g, "_")}_${line}`
