import type { QuotaReply, QuotaTurnReply } from "../index.ts"

/** One key's part of the quota script's answer. Most callers want only the wait, so the rest is read on demand. */
export class QuotaScriptReply implements QuotaTurnReply {
  readonly now: number
  readonly waitMs: number = 0
  readonly pausedForMs: number = 0
  private readonly text: string

  constructor(now: number, text: string) {
    this.now = now
    this.text = text
    if (text.startsWith("0 0 ")) return
    const [wait, paused] = text.split(" ", 2)
    this.waitMs = Number(wait) / 1000
    this.pausedForMs = Number(paused) / 1000
  }

  get limits(): QuotaReply["limits"] {
    const parts = this.text.split("|")[0]!.split(" ")
    const limits: Array<QuotaReply["limits"][number]> = []
    for (let i = 2; i < parts.length; i += 2)
      limits.push({ used: Number(parts[i]), resetAfterMs: Number(parts[i + 1]) / 1000 })
    return limits
  }

  get starts(): QuotaTurnReply["starts"] {
    const parts = this.text.split("|")[1]?.match(/\S+/g) ?? []
    return parts.map((part) => (part === "x" ? null : this.now + Number(part) / 1000))
  }
}
