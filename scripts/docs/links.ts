/** Follows a page's local links, to the file and to the heading. */
import { existsSync } from "node:fs"
import { dirname, join } from "node:path"
import { proseOf } from "./pages.ts"

const anchorsOf = (page: string): Array<string> =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading!
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-")
  )

export const brokenLinks = (page: string): Array<string> =>
  [...proseOf(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)\s]+))?[^)]*\)/g)].flatMap(([, path, anchor]) => {
    const file = path === "" ? page : join(dirname(page), path!)
    if (!existsSync(file)) return [`${page}: no such file ${path}`]
    return anchor === undefined || anchorsOf(file).includes(anchor) ? [] : [`${page}: no heading #${anchor} in ${file}`]
  })
