import { execFileSync } from "node:child_process"
import { type Browser, chromium } from "playwright-core"

/** Starts headless Chromium: the one on PATH, or `CHROMIUM`. */
export const launchChromium = (): Promise<Browser> =>
  chromium.launch({
    executablePath: process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim(),
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync"
    ]
  })
