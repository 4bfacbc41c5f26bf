import type { Priority } from "../internal/options/priority.ts"
import type { ResilienceEvent } from "../Telemetry/Event.ts"
import type { Settings } from "./options.ts"
import { type Ending, Scorecard, type SimulationReport } from "./report.ts"
import type { World } from "./world.ts"

const severity = ["Closed", "HalfOpen", "Open"] as const

interface Slice {
  readonly scorecard: Scorecard
  readonly capacity: number
  readonly succeededByClient: Array<number>
  circuit: number
  limit: number | null
}

/** Counts what happens in a simulation, and makes its report. */
export class Recorder {
  private readonly world: World
  private readonly settings: Settings
  private readonly total = new Scorecard()
  private readonly byPriority = new Map<Priority, Scorecard>()
  private readonly clients: ReadonlyArray<{ readonly scorecard: Scorecard; circuit: number; limit: number }>
  private readonly slices: Array<Slice> = []
  private circuitOpenings = 0
  /** The sum of the clients' limits. */
  private limit: number | null = null

  constructor(world: World, settings: Settings) {
    this.world = world
    this.settings = settings
    this.clients = settings.clients.map(() => ({ scorecard: new Scorecard(), circuit: 0, limit: 0 }))
  }

  startInterval(capacity: number): void {
    const { clients, limit } = this
    const circuit = clients.reduce((worst, client) => Math.max(worst, client.circuit), 0)
    this.slices.push({ scorecard: new Scorecard(), capacity, succeededByClient: clients.map(() => 0), circuit, limit })
  }

  hear(index: number, event: ResilienceEvent): void {
    const client = this.clients[index]!
    if (event._tag === "BulkheadChanged") {
      this.limit = (this.limit ?? 0) + event.limit - client.limit
      client.limit = event.limit
    }
    if (event._tag === "CircuitOpened") this.circuitOpenings++
    if ("circuits" in event)
      client.circuit = event.circuits.open + event.circuits.isolated > 0 ? 2 : Math.min(1, event.circuits.halfOpen)
    const { slice } = this
    if (slice !== undefined) [slice.circuit, slice.limit] = [Math.max(slice.circuit, client.circuit), this.limit]
  }

  count(client: number, priority: Priority, what: "offered" | "attempts"): void {
    for (const scorecard of this.ledgersOf(client, priority)) scorecard.counts[what]++
  }

  end(client: number, priority: Priority, ending: Ending, millis: number): void {
    for (const scorecard of this.ledgersOf(client, priority)) scorecard.end(ending, millis)
    if (ending === "succeeded" && this.slice !== undefined) this.slice.succeededByClient[client]!++
  }

  report(unfinished: number): SimulationReport {
    const { duration, interval } = this.settings
    const total = this.total.figures(duration)
    return {
      total: { ...total, unfinished, circuitOpenings: this.circuitOpenings },
      byPriority: Object.fromEntries(
        [...this.byPriority].map(([priority, each]) => [priority, each.figures(duration)])
      ),
      byClient: this.clients.map(({ scorecard }) => ({
        ...scorecard.figures(duration),
        share: total.succeeded === 0 ? 0 : scorecard.counts.succeeded / total.succeeded
      })),
      intervalMs: interval,
      intervals: this.slices.map(({ scorecard, ...slice }, index) => ({
        ...scorecard.figures(Math.min(interval, duration - index * interval)),
        ...slice,
        startMs: index * interval,
        circuit: severity[slice.circuit]!
      }))
    }
  }

  private get slice(): Slice | undefined {
    return this.world.now < this.settings.duration ? this.slices.at(-1) : undefined
  }

  private ledgersOf(client: number, priority: Priority): ReadonlyArray<Scorecard> {
    if (!this.byPriority.has(priority)) this.byPriority.set(priority, new Scorecard())
    const ledgers = [this.total, this.byPriority.get(priority)!, this.clients[client]!.scorecard]
    if (this.slice !== undefined) ledgers.push(this.slice.scorecard)
    return ledgers
  }
}
