/** The throttle's decisions, for one key. */
import { priorities } from "../../internal/options/priority.ts"
import { RollingWindow } from "../../internal/collections/window.ts"
import type { Settings } from "./options.ts"

// The window has a column of requests for each priority, then one of accepts.
const ACCEPTS = priorities.length

/** The latest answers are those of about this long, whatever the window, and about this many at most. */
const RECENT_MS = 1000
const RECENT_CALLS = 100
/** Calls are held back only while the latest refusals are more than this share of the latest accepts. */
const REFUSING = 0.25
/** A low multiplier means few refusals even in overload, so the share is lowered with it, down to this. */
const LEAST_REFUSING = 0.02
/** One call is let through this often, to see a recovery. */
const TRICKLE_MS = 1000

export class Refusals {
  private window: RollingWindow
  /** The calls that were sent, each fading with its age. */
  private recentAccepts = 0
  private recentRefusals = 0
  private answeredAt: number
  private sentAt: number

  constructor({ window }: Settings, now: number) {
    this.window = new RollingWindow(ACCEPTS + 1, window, now)
    this.answeredAt = this.sentAt = now
  }

  /** Keeps the counts, in a window of another length. */
  resize({ window: length }: Settings, now: number): void {
    const history = this.window.advance(now).history()
    this.window = new RollingWindow(ACCEPTS + 1, length, history[0]?.start ?? now)
    for (const { start, sums } of history) sums.forEach((sum, column) => this.window.advance(start).add(column, sum))
  }

  state(
    settings: Settings,
    now: number
  ): { readonly requests: number; readonly accepts: number; readonly rejectionRate: number } {
    const { totals } = this.window.advance(now)
    const requests = this.requestsBelow(ACCEPTS)
    return { requests, accepts: totals[ACCEPTS]!, rejectionRate: this.excess(settings) / (requests + 1) }
  }

  /** Whether a call is sent. One that is held back counts as a request. */
  admit(settings: Settings, now: number, rank: number, random: () => number): boolean {
    const own = this.window.advance(now).totals[rank]!
    // The excess is taken from the lowest priorities first. The chance stays below 1, so that each can see a recovery.
    const chance = Math.min(own, this.excess(settings) - this.requestsBelow(rank)) / (own + 1)
    if (chance > 0 && now - this.sentAt < TRICKLE_MS && random() < chance) {
      this.window.add(rank)
      return false
    }
    this.sentAt = now
    return true
  }

  /** Counts a call that was sent. Counted at their start, a burst of healthy calls would look like refusals. */
  record(now: number, rank: number, accepted: boolean): void {
    this.window.advance(now).add(rank)
    if (accepted) this.window.add(ACCEPTS)
    const kept = Math.exp((this.answeredAt - now) / RECENT_MS - 1 / RECENT_CALLS)
    this.recentAccepts = this.recentAccepts * kept + Number(accepted)
    this.recentRefusals = this.recentRefusals * kept + Number(!accepted)
    this.answeredAt = now
  }

  /** How many of the window's requests were too many: the formula of Google's Site Reliability Engineering. */
  private excess({ minimumCalls, multiplier }: Settings): number {
    const requests = this.requestsBelow(ACCEPTS)
    const refusing = Math.max(LEAST_REFUSING, Math.min(REFUSING, (multiplier - 1) / 2))
    if (requests < minimumCalls || this.recentRefusals <= refusing * this.recentAccepts) return 0
    return Math.max(0, requests - multiplier * this.window.totals[ACCEPTS]!)
  }

  private requestsBelow(rank: number): number {
    let sum = 0
    for (let lower = 0; lower < rank; lower++) sum += this.window.totals[lower]!
    return sum
  }
}
