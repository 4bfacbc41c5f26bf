import type { Cancellable } from "../../internal/time/timers.ts"
import { WaitQueue } from "../../internal/collections/waitQueue.ts"
import * as Meters from "../../Store/quotas/meters.ts"
import type { Limits } from "../../Store/quotas/meters.ts"
import type { QuotaClaim } from "./claim.ts"
import { type Forecast, forecastOf, isOutdated } from "./rules.ts"

/** The waiters of one key, and when each will start. Only a key that is paused or has waiters has one. */
export class KeyQueue extends WaitQueue<QuotaClaim> {
  pausedUntil = -Infinity
  /** Belongs to the first waiter, and fires at its turn. */
  timer: Cancellable | undefined
  /** Set once a debt or a higher priority has put waiters back. From then on, each has a timer for giving up. */
  isUncertain = false
  /** For each rank, of the waiters with that rank or a higher one. */
  private forecasts: Array<Forecast | undefined> = []

  /** When a call that joined now would start. */
  turnOf(meter: Meters.Meter, limits: Limits, now: number, cost: Meters.Cost, rank: number): number {
    if (this.size === 0 || this.first()!.lane < rank) {
      this.forget(rank)
      return Math.max(this.pausedUntil, now + Meters.wait(meter, limits, now, cost))
    }
    let forecast = this.forecasts[rank]
    if (forecast === undefined || isOutdated(forecast, this.size)) {
      const ahead = this.toArray().filter(({ lane }) => lane >= rank)
      forecast = this.forecasts[rank] = forecastOf(meter, limits, ahead, Math.max(now, this.pausedUntil))
    }
    const from = Math.max(forecast.at, now)
    return from + Meters.wait(forecast.meter, limits, from, cost)
  }

  join(claim: QuotaClaim, limits: Limits, turn: number): void {
    this.forecasts.slice(0, claim.rank + 1).forEach((forecast) => {
      if (forecast === undefined) return
      const from = Math.max(forecast.at, turn)
      forecast.at = from + Meters.wait(forecast.meter, limits, from, claim.cost)
      Meters.spend(forecast.meter, limits, forecast.at, claim.cost)
    })
    this.push(claim, claim.rank)
  }

  /** Notes that a waiter has left, or that quota has come back, so that the forecasts are too late. */
  noteDeparture(): void {
    for (const forecast of this.forecasts) if (forecast !== undefined) forecast.departed++
  }

  /** Drops the forecasts from this rank up. */
  forget(rank: number = 0): void {
    if (this.forecasts.length > rank) this.forecasts.length = rank
  }

  override remove(claim: QuotaClaim): boolean {
    claim.giveUpTimer?.cancel()
    if (!super.remove(claim)) return false
    if (this.size === 0) this.forget()
    return true
  }
}
