/** Import time in a fresh process, and the size of a minified, gzipped bundle with Effect in it. */
import { execFileSync } from "node:child_process"
import { gzipSync } from "node:zlib"
import { buildSync } from "esbuild"
import { median, type Row, whole } from "./table.ts"

const ROUNDS = 31

const importMillis = (...names: ReadonlyArray<string>): number =>
  Number(
    execFileSync(process.execPath, [
      "--input-type=module",
      "-e",
      `const start = performance.now()
      await Promise.all(${JSON.stringify(names)}.map((name) => import(name)))
      process.stdout.write(String(performance.now() - start))`
    ])
  )

const importTimes = (): Array<Row> => {
  const rounds = Array.from({ length: ROUNDS }, () => [
    importMillis("effect-resilience"),
    importMillis("effect/Effect", "effect/Schema"),
    importMillis("cockatiel")
  ])
  const row = (peer: string, index: number, target?: number): Row => ({
    what: "Import time",
    ours: `${whole(median(rounds.map((round) => round[0]!)))} ms`,
    peer,
    theirs: `${whole(median(rounds.map((round) => round[index]!)))} ms`,
    ratio: median(rounds.map((round) => round[index]! / round[0]!)),
    target
  })
  return [row("`effect/Effect` and `effect/Schema`", 1, 1 / 1.35), row("cockatiel", 2)]
}

const kilobytes = (contents: string): number =>
  gzipSync(
    buildSync({ stdin: { contents, resolveDir: "." }, bundle: true, minify: true, format: "esm", write: false })
      .outputFiles[0]!.contents
  ).length / 1000

export const size = (): Array<Row> => {
  const peer = kilobytes('export * from "cockatiel"')
  const bundles = {
    "`toPromise`": 'export { toPromise } from "effect-resilience/Resilience"',
    "`resilientFetch`": 'export { resilientFetch } from "effect-resilience/fetch"',
    "`circuitBreaker`": 'export { circuitBreaker } from "effect-resilience/Resilience"',
    "`retry`": 'export { retry } from "effect-resilience/Resilience"',
    "`expBackoff`": 'export { expBackoff } from "effect-resilience"'
  }
  return [
    ...importTimes(),
    ...Object.entries(bundles).map(([what, source]) => {
      const mine = kilobytes(source)
      return {
        what: `Bundle of ${what}`,
        ours: `${whole(mine)} kB`,
        peer: "all of cockatiel",
        theirs: `${whole(peer)} kB`,
        ratio: peer / mine
      }
    })
  ]
}
