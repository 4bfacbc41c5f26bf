/** A `WaitQueue` that shares each lane among tenants. It keeps state only for tenants that wait or hold something. */
import { QueueNode, WaitQueue } from "./waitQueue.ts"

export interface Tenanted extends QueueNode {
  /** Calls without one count as one tenant. */
  readonly tenant: string | undefined
}

const SHORT_LENGTH = 3
const SHORT_RATIO = 4

class Entry<T> extends QueueNode {
  readonly value: T

  constructor(value: T) {
    super()
    this.value = value
  }
}

/** One tenant's waiters in one lane. */
class TenantLine<W> {
  readonly waiters = new WaitQueue<Entry<W>>()
  readonly turn: Entry<TenantLine<W>> = new Entry(this)
  readonly length: Entry<TenantLine<W>> = new Entry(this)
}

/** The lines of one lane. Both orders use a `WaitQueue` as buckets: its lanes are the counts. */
class TenantLines<W> {
  readonly byTenant = new Map<string | undefined, TenantLine<W>>()
  readonly byHeld = new WaitQueue<Entry<TenantLine<W>>>()
  readonly byLength = new WaitQueue<Entry<TenantLine<W>>>()
}

interface Tenants<W> {
  readonly held: Map<string | undefined, number>
  readonly lanes: Array<TenantLines<W> | undefined>
  readonly entries: Map<W, Entry<W>>
}

export class FairQueue<W extends Tenanted> extends WaitQueue<W> {
  /** Lanes from this one up keep their order. */
  private readonly plainFrom: number
  /** Undefined until a call has named a tenant. */
  private tenants: Tenants<W> | undefined

  constructor(plainFrom: number) {
    super()
    this.plainFrom = plainFrom
  }

  get hasTenants(): boolean {
    return this.tenants !== undefined
  }

  /** How many tenants hold something. */
  get holders(): number {
    return this.tenants?.held.size ?? 0
  }

  heldBy(tenant: string | undefined): number {
    return this.tenants?.held.get(tenant) ?? 0
  }

  /** Counts permits that a tenant takes, or with a negative `weight` gives back. */
  hold(tenant: string | undefined, weight: number): void {
    const tenants = this.tenantsFor(tenant)
    if (tenants === undefined) return
    // Permits from before the first tenant were not counted.
    const held = Math.max(0, this.heldBy(tenant) + weight)
    if (held === 0) tenants.held.delete(tenant)
    else tenants.held.set(tenant, held)
    for (const lines of tenants.lanes) {
      const line = lines?.byTenant.get(tenant)
      if (line !== undefined && lines!.byHeld.remove(line.turn)) lines!.byHeld.push(line.turn, held)
    }
  }

  override push(waiter: W, lane: number = 0): void {
    const tenants = this.tenantsFor(waiter.tenant)
    super.push(waiter, lane)
    if (tenants !== undefined) this.file(tenants, waiter)
  }

  /** A waiter that `isServed` uses up its tenant's turn among those that hold as much. */
  override remove(waiter: W, isServed: boolean = false): boolean {
    const entry = this.tenants?.entries.get(waiter)
    if (entry === undefined) return super.remove(waiter)
    this.tenants!.entries.delete(waiter)
    const { byHeld, byLength, byTenant } = this.tenants!.lanes[waiter.lane]!
    const { length, turn, waiters } = byTenant.get(waiter.tenant)!
    waiters.remove(entry)
    const hadTurn = (isServed || waiters.size === 0) && byHeld.remove(turn)
    byLength.remove(length)
    if (waiters.size === 0) byTenant.delete(waiter.tenant)
    else byLength.push(length, waiters.size)
    if (hadTurn && waiters.size > 0) byHeld.push(turn, this.heldBy(waiter.tenant))
    return super.remove(waiter)
  }

  /** In the highest lane, the oldest waiter of the tenant that holds the least. */
  override first(): W | undefined {
    const first = super.first()
    return this.linesOf(first)?.byHeld.firstOfLowest()?.value.waiters.first()?.value ?? first
  }

  /** In the lowest lane, the newest waiter of the longest line. */
  override last(): W | undefined {
    const last = super.last()
    return this.linesOf(last)?.byLength.first()?.value.waiters.last()?.value ?? last
  }

  /** After the first, the order is that of arrival. */
  override toArray(most: number = Infinity): Array<W> {
    const [first, all] = [this.first(), super.toArray(most)]
    return first === all[0] ? all : [first!, ...all.filter((waiter) => waiter !== first)].slice(0, most)
  }

  /** The newest waiter with the same lane and tenant. */
  newestBeside(waiter: W): W {
    return this.linesOf(waiter)?.byTenant.get(waiter.tenant)?.waiters.last()?.value ?? this.newestIn(waiter.lane)!
  }

  /** Whether the waiter's line is short, and far shorter than the longest in its lane. */
  hasShortLine(waiter: W): boolean {
    const lines = this.linesOf(waiter)
    const length = lines?.byTenant.get(waiter.tenant)?.waiters.size ?? Infinity
    return length <= SHORT_LENGTH && SHORT_RATIO * length < lines!.byLength.first()!.lane
  }

  /** The oldest waiter of the lane's longest line. */
  oldestOfLongest(lane: number): W | undefined {
    return this.tenants?.lanes[lane]?.byLength.first()?.value.waiters.first()?.value ?? this.oldestIn(lane)
  }

  /** The waiter whose place in a full queue goes to a new call: one in a lower lane, or of a tenant that has more. */
  displacedBy(lane: number, tenant: string | undefined): W | undefined {
    this.tenantsFor(tenant)
    const last = this.last()
    if (last === undefined || last.lane !== lane) return (last?.lane ?? Infinity) < lane ? last : undefined
    const shareOf = (each: string | undefined): number =>
      this.heldBy(each) + (this.linesOf(last)?.byTenant.get(each)?.waiters.size ?? 0)
    return shareOf(last.tenant) > shareOf(tenant) + 1 ? last : undefined
  }

  private linesOf(waiter: W | undefined): TenantLines<W> | undefined {
    return waiter && this.tenants?.lanes[waiter.lane]
  }

  private tenantsFor(tenant: string | undefined): Tenants<W> | undefined {
    if (tenant === undefined || this.tenants !== undefined) return this.tenants
    const tenants: Tenants<W> = (this.tenants = { held: new Map(), lanes: [], entries: new Map() })
    for (const waiter of super.toArray()) this.file(tenants, waiter)
    return tenants
  }

  private file({ entries, lanes }: Tenants<W>, waiter: W): void {
    if (waiter.lane >= this.plainFrom) return
    const { byHeld, byLength, byTenant } = (lanes[waiter.lane] ??= new TenantLines())
    const [line, entry] = [byTenant.get(waiter.tenant) ?? new TenantLine<W>(), new Entry(waiter)]
    if (line.waiters.size === 0) {
      byTenant.set(waiter.tenant, line)
      byHeld.push(line.turn, this.heldBy(waiter.tenant))
    }
    entries.set(waiter, entry)
    line.waiters.push(entry)
    byLength.remove(line.length)
    byLength.push(line.length, line.waiters.size)
  }
}
