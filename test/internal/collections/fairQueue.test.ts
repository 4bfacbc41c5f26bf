import { expect, it } from "vitest"
import { FairQueue } from "../../../src/internal/collections/fairQueue.ts"
import { QueueNode } from "../../../src/internal/collections/waitQueue.ts"
import { seeded } from "../../support/index.ts"

class Waiter extends QueueNode {
  readonly tenant: string | undefined

  constructor(tenant) {
    super()
    this.tenant = tenant
  }
}

const PLAIN = 2
const TENANTS = [undefined, "", "a", "a", "a", "b", "c"]

/** The model is a list in order of arrival. It leaves ties between tenants open. */
const expectAgreement = (queue: FairQueue<Waiter>, waiting: Array<Waiter>, held: Array<string | undefined>) => {
  const heldBy = (tenant) => held.filter((each) => each === tenant).length
  const inLane = (lane) => waiting.filter((each) => each.lane === lane)
  const lineOf = ({ lane, tenant }) => inLane(lane).filter((each) => lane === PLAIN || each.tenant === tenant)
  const longestIn = (lane) => Math.max(...inLane(lane).map((each) => lineOf(each).length))
  expect([queue.size, queue.holders]).toEqual([waiting.length, new Set(held).size])
  expect(TENANTS.map((tenant) => queue.heldBy(tenant))).toEqual(TENANTS.map(heldBy))
  if (waiting.length === 0)
    return expect([queue.first(), queue.last(), queue.toArray()]).toEqual([undefined, undefined, []])

  const lanes = waiting.map(({ lane }) => lane)
  const [top, bottom, first, last] = [Math.max(...lanes), Math.min(...lanes), queue.first()!, queue.last()!]
  expect([first.lane, lineOf(first).indexOf(first)]).toEqual([top, 0])
  if (top < PLAIN) expect(heldBy(first.tenant)).toBe(Math.min(...inLane(top).map(({ tenant }) => heldBy(tenant))))
  expect([last.lane, lineOf(last).indexOf(last)]).toEqual([bottom, longestIn(bottom) - 1])
  expect(queue.newestBeside(first)).toBe(lineOf(first).at(-1))
  const oldest = queue.oldestOfLongest(top)!
  expect([oldest.lane, lineOf(oldest).indexOf(oldest), lineOf(oldest).length]).toEqual([top, 0, longestIn(top)])

  const order = [first, ...waiting.filter((each) => each !== first).toSorted((a, b) => b.lane - a.lane)]
  const places = (waiters) => waiters.map((each) => waiting.indexOf(each))
  expect([places(queue.toArray()), places(queue.toArray(2))]).toEqual([places(order), places(order.slice(0, 2))])

  if (!queue.hasTenants) return
  const shareOf = (tenant) => heldBy(tenant) + lineOf({ lane: bottom, tenant }).length
  for (const lane of [0, 1])
    for (const tenant of new Set(TENANTS)) {
      const displaces = lane > bottom || (lane === bottom && shareOf(last.tenant) > shareOf(tenant) + 1)
      expect(queue.displacedBy(lane, tenant)).toBe(displaces ? last : undefined)
    }
}

it.each([...Array(20).keys()])("agrees with a plain list, and keeps nothing once it is idle: seed %i", (seed) => {
  const random = seeded(seed)
  const queue = new FairQueue<Waiter>(PLAIN)
  const waiting: Array<Waiter> = []
  const held: Array<string | undefined> = []
  const remove = (waiter) => {
    waiting.splice(waiting.indexOf(waiter), 1)
    expect([queue.remove(waiter), queue.remove(waiter)]).toEqual([true, false])
  }
  for (let step = 0; step < 200; step++) {
    const roll = random()
    if (roll < 0.45 || waiting.length === 0) {
      // Some calls wait before any names a tenant.
      waiting.push(new Waiter(step < seed ? undefined : random.pick(TENANTS)))
      queue.push(waiting.at(-1)!, random.pick([0, 0, 1, 1, 1, PLAIN]))
    } else if (roll < 0.7 && queue.hasTenants) {
      const first = queue.first()!
      remove(first)
      held.push(first.tenant)
      queue.hold(first.tenant, 1)
    } else if (roll < 0.88 && held.length > 0) queue.hold(held.splice(random.int(0, held.length - 1), 1)[0], -1)
    else remove(random.pick(waiting))
    expectAgreement(queue, waiting, held)
  }
  while (waiting.length > 0) remove(waiting[0])
  for (const tenant of held.splice(0)) queue.hold(tenant, -1)
  expectAgreement(queue, waiting, held)
  const { entries, lanes } = (queue as any).tenants
  const sizes = lanes.flatMap(({ byHeld, byLength, byTenant }) => [byHeld.size, byLength.size, byTenant.size])
  expect(new Set([entries.size, ...sizes])).toEqual(new Set([0]))
})

it.each([
  ["tenants that hold as much take turns", true, "abcaba"],
  ["a waiter that leaves unserved does not use up the turn", false, "aaabbc"]
])("%s", (_, isServed, expected) => {
  const queue = new FairQueue<Waiter>(PLAIN)
  for (const tenant of "aaabbc") queue.push(new Waiter(tenant))
  let order = ""
  for (let first; (first = queue.first()); queue.remove(first, isServed)) order += first.tenant
  expect(order).toBe(expected)
})

it("a permit from before the first tenant leaves no debt", () => {
  const queue = new FairQueue<Waiter>(PLAIN)
  queue.hold(undefined, 1)
  queue.hold("a", 1)
  queue.hold(undefined, -1)
  expect([queue.heldBy(undefined), queue.holders]).toEqual([0, 1])
})

it.each([
  [1, 4, false],
  [1, 5, true],
  [3, 13, true],
  [4, 100, false]
])("a line of %i beside one of %i is short: %s", (length, longest, isShort) => {
  const queue = new FairQueue<Waiter>(PLAIN)
  const waiters = ("a".repeat(length) + "b".repeat(longest)).split("").map((tenant) => new Waiter(tenant))
  for (const waiter of waiters) queue.push(waiter)
  expect(queue.hasShortLine(waiters[0]!)).toBe(isShort)
})
