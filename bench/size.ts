/** Import time in a fresh process, and the size of a minified, gzipped bundle with Effect in it. */
import { execFileSync } from "node:child_process"
import { gzipSync } from "node:zlib"
import { buildSync } from "esbuild"
import { median, type Row, whole } from "./table.ts"

const importMillis = (name: string): number =>
  Number(
    execFileSync(process.execPath, [
      "--input-type=module",
      "-e",
      `const start = performance.now(); await import("${name}"); process.stdout.write(String(performance.now() - start))`
    ])
  )

const kilobytes = (contents: string): number =>
  gzipSync(
    buildSync({ stdin: { contents, resolveDir: "." }, bundle: true, minify: true, format: "esm", write: false })
      .outputFiles[0]!.contents
  ).length / 1000

export const size = (): Array<Row> => {
  const rounds = Array.from(
    { length: 7 },
    () => [importMillis("effect-resilience"), importMillis("cockatiel")] as const
  )
  const [ours, theirs] = [median(rounds.map(([mine]) => mine)), median(rounds.map(([, other]) => other))]
  const peer = kilobytes('export * from "cockatiel"')
  const bundles = {
    "`toPromise`": 'export { toPromise } from "effect-resilience/Resilience"',
    "`retry` alone": 'export { retry } from "effect-resilience/Resilience"',
    "`resilientFetch`": 'export { resilientFetch } from "effect-resilience/fetch"',
    "`Backoff` alone": 'export * from "effect-resilience/Backoff"'
  }
  return [
    {
      what: "Import time",
      ours: `${whole(ours)} ms`,
      peer: "cockatiel",
      theirs: `${whole(theirs)} ms`,
      ratio: theirs / ours
    },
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
