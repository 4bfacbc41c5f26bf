import { globSync, readFileSync } from "node:fs"
import { dirname, join, relative, sep } from "node:path"
import { expect, it } from "vitest"

const importsOf = (file) =>
  [...readFileSync(file, "utf8").matchAll(/^(?:import|export|}).* from "([^"]+)"$/gm)].map(([, path]) =>
    path!.startsWith(".") ? join(dirname(file), path!) : path!
  )

/** For each folder, the level of each of its parts. A part imports only from lower levels. */
const levels = {
  src: {
    internal: 0,
    "Errors.ts": 1,
    Schedule: 2,
    Telemetry: 2,
    Store: 3,
    Layer: 4,
    Resilience: 5,
    Http: 6,
    Testing: 6,
    Admin: 7,
    "index.ts": 6
  },
  "src/internal": { platform: 0, text: 1, time: 2, options: 3, collections: 4, call: 5 }
}

const graph = new Map(
  globSync("src/**/*.ts").map((file) => [file, importsOf(file).filter((path) => path.startsWith("src"))])
)

it.each(Object.entries(levels))("imports run one way in %s", (folder, parts) => {
  const partOf = (file) => relative(folder, file).split(sep)[0]!
  const edges = [...graph]
    .flatMap(([file, paths]) => paths.map((path) => [file, path]))
    .filter((edge) => edge.every((file) => partOf(file) !== ".."))
  expect(edges.length).toBeGreaterThan(50)
  expect(
    edges.filter(([from, to]) => partOf(from) !== partOf(to) && !(parts[partOf(from)] > parts[partOf(to)]))
  ).toEqual([])
})

it("no imports form a circle, not even those of types", () => {
  const left = new Map(graph)
  for (let size = Infinity; left.size < size;) {
    size = left.size
    const imported = new Set([...left.values()].flat())
    for (const [file, paths] of left)
      if (!imported.has(file) || !paths.some((path) => left.has(path))) left.delete(file)
  }
  expect([...left.keys()]).toEqual([])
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
