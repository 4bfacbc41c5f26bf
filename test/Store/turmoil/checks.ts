/** What the processes' logs must show. No check depends on how fast the machine is. */
export const TTL = 600
export const PERMITS = 3
export const LIMIT = 10
export const PER = 400

export type Kind = "lock" | "bulkhead" | "limit" | "queued limit"

/** A call that was let in. The store decided that between `asked` and `start`. */
export interface Call {
  readonly id: string
  readonly kind: Kind
  readonly asked: number
  readonly start: number
  readonly token?: number | undefined
  /** The last time at which the library is known to have stood by the lease. */
  readonly trusted?: number
  /** Missing if its process was killed. */
  readonly end?: number
}

/** Milliseconds on a clock that all processes of a machine share. */
export const now = () => Number(process.hrtime.bigint() / 1000n) / 1000

/** A lock stands for its `ttl`, even if its holder is stopped or dead. A permit may be older than the call that has it. */
const heldUntil = ({ asked, end = Infinity, kind, trusted = 0 }: Call) =>
  kind === "lock" ? Math.max(trusted, Math.min(end, asked + TTL - 10)) : trusted

/** The largest group of calls that held leases at once. */
const crowdOf = (calls: Array<Call>) => {
  let [inside, most]: [Array<Call>, Array<Call>] = [[], []]
  for (const call of calls) {
    inside = [...inside.filter((other) => heldUntil(other) > call.start), call]
    if (inside.length > most.length) most = inside
  }
  return most
}

/** The largest group of calls that were surely admitted within one window. A booked call's timer may be a little early. */
const burstOf = (calls: Array<Call>) => {
  let most: Array<Call> = []
  for (const [index, { asked }] of calls.entries()) {
    const until = asked + PER - 10
    let [from, to] = [index, index]
    while (from > 0 && calls[from - 1]!.start >= asked) from--
    while (to < calls.length && calls[to]!.start < until) to++
    const burst = calls.slice(from, to).filter((call) => call.asked >= asked && call.start < until)
    if (burst.length > most.length) most = burst
  }
  return most
}

/** What is wrong, each with the calls that show it. */
export const faultsIn = (log: Array<Call>) => {
  const all = (kind: Kind) => log.filter((call) => call.kind === kind).sort((a, b) => a.start - b.start)
  // A process that is stopped between its grant and its work starts with a lease that has lapsed.
  const held = (kind: Kind) => all(kind).filter((call) => heldUntil(call) > call.start)
  const faults: Array<string> = []
  const report = (fault, calls) => faults.push(`${fault}: ${JSON.stringify(calls)}`)

  const locks = held("lock")
  const fall = locks.findIndex((call, index) => index > 0 && !(call.token! > locks[index - 1]!.token!))
  if (fall > 0) report("A fencing token did not rise", locks.slice(fall - 1, fall + 1))
  for (const [kind, calls, groupOf, most] of [
    ["lock", locks, crowdOf, 1],
    ["bulkhead", held("bulkhead"), crowdOf, PERMITS],
    ["limit", all("limit"), burstOf, LIMIT],
    ["queued limit", all("queued limit"), burstOf, LIMIT]
  ] as const) {
    const group = groupOf(calls)
    if (group.length > most) report(`The ${kind} let in ${group.length} calls, and allows ${most}`, group)
    if (calls.length <= most) report(`The ${kind} let in too few calls to judge`, calls)
  }
  return faults
}
