import { globSync, readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { expect, it } from "vitest"

const importsOf = (file) =>
  [...readFileSync(file, "utf8").matchAll(/^(?:import|export|}).* from "([^"]+)"$/gm)].map(([, path]) =>
    path!.startsWith(".") ? join(dirname(file), path!) : path!
  )

const levels = {
  internal: 0,
  "Errors.ts": 1,
  Schedule: 2,
  Telemetry: 2,
  Store: 3,
  Layer: 4,
  Resilience: 5,
  Http: 6,
  Testing: 6,
  "index.ts": 6
}
const folderOf = (file) => file.split(/[\\/]/)[1]

it("imports run one way", () => {
  const edges = globSync("src/**/*.ts").flatMap((file) =>
    importsOf(file)
      .filter((path) => path.startsWith("src"))
      .map((path) => [file, path])
  )
  expect(edges.length).toBeGreaterThan(200)
  expect(
    edges.filter(([from, to]) => folderOf(from) !== folderOf(to) && !(levels[folderOf(from)] > levels[folderOf(to)]))
  ).toEqual([])
})

it("the root entry reaches only Effect's stable modules, one by one", () => {
  const reached = new Set([join("src", "index.ts")])
  for (const file of reached) if (file.startsWith("src")) for (const path of importsOf(file)) reached.add(path)
  const outside = [...reached].filter((path) => !path.startsWith("src"))
  expect(outside).toContain("effect/Effect")
  expect(
    outside.filter(
      (path) =>
        !/^effect\/\w+$/.test(path) ||
        /@stability (\w+)/.exec(readFileSync(`node_modules/effect/src/${path.slice(7)}.ts`, "utf8"))?.[1] !== "stable"
    )
  ).toEqual([])
})
