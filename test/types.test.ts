import { spawnSync } from "node:child_process"
import { expect, it } from "vitest"

it.each(["false", "true"])(
  "the inferred types are as types/inference.ts says; experimentalDecorators: %s",
  (legacy) => {
    const { status, stdout } = spawnSync(
      "node_modules/.bin/tsc",
      ["-p", "test/types", "--experimentalDecorators", legacy],
      { encoding: "utf8" }
    )
    expect([stdout, status]).toEqual(["", 0])
  }
)
