/**
 * Tenants' calls may differ in cost, and sharing fairly changes their mix. The mean latency would then move with no queue
 * to explain it. So probes measure the busy tenants apart, and each latency is read against its own tenant's.
 */

const MOST_TENANTS = 64
/** A probe weighs against at most this many calls of earlier probes. */
const POOLED_CALLS = 20

const MEAN_MEMORY = 50

type Sums = Map<string | undefined, { readonly calls: number; readonly sum: number }>

export class TenantCosts {
  /** The recent mean of the latencies as they were. A probe's timing needs that. */
  private mean = 0
  /** It has only the tenants that the latest probe measured. */
  private known: Sums = new Map()
  private measuring: Sums = new Map()

  /** Undefined while latencies are taken as they are. */
  get trueLatency(): number | undefined {
    return this.known.size > 0 ? this.mean : undefined
  }

  measured(tenant: string | undefined, latency: number): void {
    const { calls = 0, sum = 0 } = this.measuring.get(tenant) ?? {}
    if (calls > 0 || this.measuring.size < MOST_TENANTS)
      this.measuring.set(tenant, { calls: calls + 1, sum: sum + latency })
  }

  /** Ends a probe. With one tenant there is no mix. */
  conclude(): void {
    const { known, measuring } = this
    this.known = new Map()
    this.measuring = new Map()
    for (const [tenant, { calls, sum }] of measuring.size > 1 ? measuring : []) {
      const before = known.get(tenant) ?? { calls: 0, sum: 0 }
      const kept = Math.min(1, POOLED_CALLS / before.calls)
      this.known.set(tenant, { calls: calls + kept * before.calls, sum: sum + kept * before.sum })
    }
  }

  /** The latency, had the call been of the usual cost. `base` counts as one call, since a tenant may have had few. */
  levelled(tenant: string | undefined, latency: number, base: number): number {
    const cost = this.known.get(tenant)
    this.mean += (latency - this.mean) / MEAN_MEMORY
    return cost === undefined ? latency : (latency * base * (cost.calls + 1)) / (cost.sum + base)
  }
}
