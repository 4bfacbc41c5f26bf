import type { RateLimitError } from "../../Errors.ts"
import { Waiter } from "../../internal/call/waiter.ts"
import type { AnyFiber } from "../../internal/platform/env.ts"
import type { Cancellable } from "../../internal/time/timers.ts"
import type { QuotaLimit } from "../../Store/index.ts"
import type { Cost } from "../../Store/quotas/meters.ts"
import { Charge } from "./charge.ts"
import type { CallCost } from "./options.ts"
import { costsOf } from "./rules.ts"

/** A call's claim on a quota, from when it asks until it starts. */
export class QuotaClaim extends Waiter<RateLimitError> {
  readonly key: string
  readonly given: CallCost
  readonly rank: number
  readonly charge: Charge
  /** The quotas that it has entered, and its key there. */
  home: { leave(claim: QuotaClaim): void } | undefined = undefined
  slot: string
  arrivedAt = 0
  /** Set if its turn came after a wait. */
  waited: number | undefined = undefined
  /** If it starts after this, it is late for the turn that it waited for. */
  lateAt = Infinity
  /** The latest that it may start. */
  giveUpAt = 0
  /** Set once its turn may come later than it was told. */
  giveUpTimer: Cancellable | undefined = undefined

  constructor(fiber: AnyFiber, key: string, given: CallCost, rank: number, charge: Charge) {
    super(fiber)
    this.key = this.slot = key
    this.given = given
    this.rank = rank
    this.charge = charge
  }

  get cost(): Cost {
    return this.charge.estimate
  }

  /** Works its cost out again, if the limits have changed while it waited. */
  follow(limits: ReadonlyArray<QuotaLimit>): void {
    if (this.charge.limits === limits) return
    this.charge.limits = limits
    this.charge.estimate = costsOf(limits, this.given)
  }
}
