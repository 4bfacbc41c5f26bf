/** Times calls of an `async` function that resolves at once. All cases run in turn, round after round. */
import { median, type Row, whole } from "./table.ts"

const WARM_UP_ROUNDS = 15
const ROUNDS = 61
const CALLS = 3200

export const work = async (): Promise<number> => 1

export type Case = (count: number) => Promise<unknown>

export const promises =
  (once: () => Promise<unknown>): Case =>
  async (count) => {
    for (let i = 0; i < count; i++) await once()
  }

export const executing = (policy: { execute(fn: typeof work): Promise<unknown> }): Case =>
  promises(() => policy.execute(work))

export const atOnce =
  (callers: number, each: Case): Case =>
  (count) =>
    Promise.all(Array.from({ length: callers }, () => each(count / callers)))

export type Comparison<Name> = readonly [what: string, ours: Name, peer: string, theirs: Name, target?: number]

/** A ratio is the median of those in each round, since the machine's speed drifts. */
export const compare = async <Name extends string>(
  cases: Readonly<Record<Name, Case>>,
  comparisons: ReadonlyArray<Comparison<NoInfer<Name>>>
): Promise<Array<Row>> => {
  const names = Object.keys(cases) as Array<Name>
  const samples = new Map(names.map((name) => [name, [] as Array<number>]))
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    for (const name of round % 2 === 0 ? names : names.toReversed()) {
      await new Promise(setImmediate)
      const start = performance.now()
      await cases[name](CALLS)
      if (round >= 0) samples.get(name)!.push(((performance.now() - start) * 1e6) / CALLS)
    }
  }
  return comparisons.map(([what, ours, peer, theirs, target]) => {
    const [mine, other] = [samples.get(ours)!, samples.get(theirs)!]
    const ratio = median(mine.map((time, round) => other[round]! / time))
    return { what, ours: `${whole(median(mine))} ns`, peer, theirs: `${whole(median(other))} ns`, ratio, target }
  })
}
