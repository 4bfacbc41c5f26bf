import { defineConfig } from "vitest/config"

export default defineConfig({
  // Undici 6 is the last that runs on Node 20, and is also its own fetch.
  resolve: { alias: process.versions.node.startsWith("20.") ? { undici: "undici6" } : {} },
  test: { include: ["test/**/*.test.ts"], testTimeout: 60_000, hookTimeout: 60_000, execArgv: ["--expose-gc"] }
})
