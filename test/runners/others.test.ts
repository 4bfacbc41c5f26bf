import { spawnSync } from "node:child_process"
import { expect, it } from "vitest"

const run = (...args) => spawnSync(process.execPath, args, { encoding: "utf8", timeout: 50_000 })

it("works under the mock timers of node:test", () => {
  const { status, stdout } = run("--test", "--test-reporter=tap", "test/runners/node.js")
  expect(status, stdout.slice(stdout.indexOf("not ok")).slice(0, 3000)).toBe(0)
  expect(stdout).toMatch(/^# pass [1-9]\d\d$/m)
})

it("works under Jest's fake timers", () => {
  const config = JSON.stringify({ roots: ["test/runners"], testMatch: ["**/*.spec.js"], transform: {} })
  const { status, stderr } = run("--experimental-vm-modules", "node_modules/jest/bin/jest.js", "--config", config)
  expect(status, stderr.slice(-3000)).toBe(0)
  expect(stderr).toMatch(/^Tests: +(\d\d+) passed, \1 total$/m)
})
