/** A new stage or option fails here until options.ts draws it, or says why it does not. */
import { expect, it } from "vitest"
import { callFields, specFields } from "../../src/Resilience/spec/options.ts"
import { drawHistory } from "./history.ts"
import { callOptions, KEY_LISTS, specOptions, stageOptions, type Table } from "./options.ts"

const namesIn = (shape: any): Array<string> => shape.members?.flatMap(namesIn) ?? Object.keys(shape.fields ?? {})

const tables = Object.entries(stageOptions)

it("lists every stage and option of a spec, and no other", () => {
  const ofLibrary = Object.entries(specFields).flatMap(([stage, { shape }]) => [
    stage,
    ...namesIn(shape).map((option) => `${stage}.${option}`)
  ])
  const listed = tables.flatMap(([stage, table]) => [
    stage,
    ...Object.keys(table).map((option) => `${stage}.${option}`)
  ])
  expect([...listed, ...Object.keys(specOptions)].sort()).toEqual([...new Set(ofLibrary)].sort())
})

it("lists every option of a call, and no other", () => {
  expect(Object.keys(callOptions).sort()).toEqual(Object.keys(callFields).sort())
})

// An invalid stage is drawn again, so a value that the library refuses would otherwise go untested in silence.
it("draws every value that is listed", () => {
  const specs = Array.from({ length: 3000 }, (_, seed) => drawHistory(seed).spec!)
  const neverDrawn = (stage: string, table: Table) =>
    Object.entries(table).flatMap(([option, entry]) => {
      const values = typeof entry === "string" ? [] : "always" in entry ? entry.always : entry
      return values
        .filter((value) => !specs.some((spec) => spec[stage] && spec[stage][option] === value))
        .map((value) => ({ stage, option, value }))
    })
  expect(tables.flatMap(([stage, table]) => neverDrawn(stage, table))).toEqual([])
})

it("draws each list of keys, with `balance` and without", () => {
  const drawn = Array.from({ length: 300 }, (_, seed) => drawHistory(seed)).flatMap(({ spec, steps }) =>
    steps!.map(({ call }) => `${call?.options!.keys} ${spec!.balance}`)
  )
  expect(drawn).toEqual(
    expect.arrayContaining(KEY_LISTS.flatMap((keys) => [`${keys.join()} true`, `${keys.join()} undefined`]))
  )
})
