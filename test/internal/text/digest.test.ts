import { expect, it } from "vitest"
import { digest, portableDigest } from "../../../src/internal/text/digest.ts"
import { seeded } from "../../support/index.ts"

it("our own SHA-256 agrees with the runtime's, at every length around a block's end", () => {
  const random = seeded(1)
  for (let length = 0; length < 140; length++) {
    const text = String.fromCharCode(...Array.from({ length }, () => random.int(0, 0xffff)))
    expect(portableDigest(text), `length ${length}`).toBe(digest(text))
  }
  expect(digest("")).toBe("e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855")
})
