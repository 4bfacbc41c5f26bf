import { defineConfig } from "vitest/config"

// Stryker runs tests in worker threads, which refuse the main configuration's `--expose-gc`.
export default defineConfig({ test: { include: ["test/**/*.test.ts"] } })
