/**
 * Stryker cannot sample, so this reporter plugin marks the mutants outside the sample as ignored in Stryker's plan.
 * A checker plugin could reject them, but Stryker then starts one more test process than `concurrency` allows.
 */
import { createHash } from "node:crypto"
import { relative } from "node:path"
import { shared } from "./settings.ts"

interface Mutant {
  readonly id: string
  readonly fileName: string
  readonly replacement: string
  readonly location: unknown
}

/** A number from 0 to 1. */
const chanceOf = (...parts: Array<unknown>): number =>
  createHash("sha256").update(JSON.stringify(parts)).digest().readUInt32BE() / 2 ** 32

/** Shuffles each file's mutants and takes evenly spaced ones, so each file gets a share in proportion to its mutants. */
const draw = (mutants: ReadonlyArray<Mutant>, size: number, seed: string): Set<string> => {
  const shuffled = mutants
    .map(({ fileName, id, location, replacement }) => {
      const file = relative(".", fileName)
      return { id, file, rank: chanceOf(seed, file, location, replacement) }
    })
    .sort((a, b) => a.file.localeCompare(b.file, "en") || a.rank - b.rank)
  const [count, offset] = [Math.min(size, mutants.length), chanceOf(seed)]
  return new Set(
    Array.from({ length: count }, (_, index) => shuffled[Math.floor(((index + offset) * mutants.length) / count)]!.id)
  )
}

const sizeOf = (sample: string, mutants: number): number => {
  if (sample === "all") return mutants
  return sample.endsWith("%") ? Math.ceil((mutants * Number.parseInt(sample)) / 100) : Number(sample)
}

const reporter = {
  onMutationTestingPlanReady: ({ mutantPlans }: { readonly mutantPlans: ReadonlyArray<{ mutant: Mutant }> }): void => {
    const { sample, seed } = shared()
    const mutants = mutantPlans.map(({ mutant }) => mutant)
    const drawn = draw(mutants, sizeOf(sample, mutants.length), seed)
    for (const plan of mutantPlans.filter(({ mutant }) => !drawn.has(mutant.id)))
      Object.assign(plan, { plan: "EarlyResult", mutant: { ...plan.mutant, status: "Ignored" } })
  }
}

export const strykerPlugins = [{ kind: "Reporter", name: "sample", factory: () => reporter }]
