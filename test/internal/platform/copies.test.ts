import { execFileSync } from "node:child_process"
import { beforeAll, describe, expect, it } from "vitest"
import * as library from "../../../src/index.ts"

describe.each([
  ["esm", "cjs"],
  ["cjs", "esm"],
  ["esm", "node"]
])("the %s build, and then the %s build", (...order) => {
  let seen
  beforeAll(() => {
    const child = "test/internal/platform/copies.child.js"
    seen = JSON.parse(execFileSync(process.execPath, [child, ...order], { encoding: "utf8", timeout: 50_000 }))
  })
  const inBoth = (field, expected) => expect(seen.reports.map((report) => report[field])).toEqual([expected, expected])

  it("are two copies", () => inBoth("isCopy", true))

  it("know each other's errors, each as its own class alone", () => {
    const names = Object.keys(library).filter((name) => name.endsWith("Error"))
    inBoth("errors", Object.fromEntries(names.map((name) => [name, [name]])))
    inBoth("strangers", [])
  })

  it("tell a subclass from its parent", () => inBoth("subclass", [["CircuitOpenError"], true, false]))

  it("share the chaos switches", () => inBoth("chaos", ["chaos", "calm", "chaos", "calm"]))

  it("show the metrics of both, once", () => {
    const [first, second] = seen.texts.map((text) => text.split("\n").filter(Boolean).toSorted())
    expect([second, [...new Set(first)]]).toEqual([first, first])
    expect(first).toEqual(
      expect.arrayContaining([
        ...order.map((name) => `resilience_circuit_state{policy="${name}",state="open"} 1`),
        'resilience_calls_total{policy="both",outcome="success"} 2'
      ])
    )
  })
})
