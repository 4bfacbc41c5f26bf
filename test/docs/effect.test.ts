/** Saves the three files of docs/effect.md, runs the program, and adds the page's own test to this file. */
import { mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { resolve } from "node:path"
import { afterAll, expect, it, onTestFinished, vi } from "vitest"

const page = readFileSync("docs/effect.md", "utf8")
const dir = resolve(`.recipes/effect-${process.pid}`)
mkdirSync(dir, { recursive: true })
afterAll(() => rmSync(dir, { recursive: true }))

for (const [, code, name] of page.matchAll(/^```ts\n(\/\/.* (\S+\.ts)[^]*?)^```/gm))
  writeFileSync(`${dir}/${name}`, code!.replaceAll('"effect-resilience"', '"../../src/index.ts"'))

await import(`${dir}/shop.test.ts`)

it("the program prints what the page says", async () => {
  let printed = ""
  const log = vi.spyOn(console, "log").mockImplementation((...words) => (printed += `${words.map(String).join(" ")}\n`))
  onTestFinished(() => log.mockRestore())
  await import(`${dir}/main.ts`)
  expect(printed).toBe(/^```text\n([^]*?)^```/m.exec(page)![1])
})
