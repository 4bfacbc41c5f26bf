import { describe, expect, it } from "vitest"
import * as Record from "../../../src/Layer/CircuitBreaker/record.ts"

const record = (changes = {}): any => ({
  v: 1,
  round: 0,
  trips: 0,
  successes: 0,
  failures: 0,
  probes: {},
  votes: {},
  holds: {},
  ...changes
})

/** Opened in round 500, with a wait that ends at 1000. */
const open = (changes = {}) => record({ round: 500, trips: 1, open: { until: 1000, reason: "manual" }, ...changes })

const NEVER = Number.MAX_SAFE_INTEGER

describe("decode", () => {
  it.each([
    "consecutiveFailures",
    "failureRate",
    "failureCount",
    "timeoutCount",
    "slowCallRate",
    "probeFailed",
    "probeTimeout",
    "manual",
    "restored"
  ])("reads a circuit opened for %s", (reason) => {
    const stored = open({ open: { until: 1000, reason }, probes: { a: 1 }, votes: { b: 2 }, holds: { c: 3 } })
    expect(Record.decode(JSON.stringify(stored))).toEqual(stored)
  })

  it.each([
    ["nothing stored is a closed circuit", undefined],
    ["so is text that is not JSON", "{"],
    ["so is another version", JSON.stringify(open({ v: 2 }))],
    ["so is an unknown reason", JSON.stringify(open({ open: { until: 1000, reason: "boredom" } }))],
    ["so is a claim without a time", JSON.stringify(open({ votes: { a: "soon" } }))]
  ])("%s", (_, text) => expect(Record.decode(text)).toEqual(record()))
})

describe("keepFor, at 400", () => {
  it.each([
    ["a closed circuit is kept for five minutes", record(), 300_000],
    ["an open one for five minutes after its wait", open(), 300_600],
    ["a vote is outlived", record({ votes: { a: 100, b: 2400 } }), 302_000],
    ["a hold is outlived", open({ holds: { a: 3400 } }), 303_000]
  ])("%s", (_, stored, millis) => expect(Record.keepFor(stored, 400)).toBe(millis))
})

describe("closed, at 1000", () => {
  it.each([
    [
      "starts a round with no trips, score, probes or votes",
      open({ successes: 1, failures: 1, probes: { a: 2000 }, votes: { b: 2000 } }),
      record({ round: 1000 })
    ],
    ["the round rises even within one millisecond", record({ round: 1000 }), record({ round: 1001 })],
    ["live holds stay", record({ holds: { a: 1000, b: 1001 } }), record({ round: 1000, holds: { b: 1001 } })]
  ])("%s", (_, before, after) => expect(Record.closed(before, 1000)).toEqual(after))
})

describe("opened, at 1000", () => {
  it.each([
    ["starts a round that is open for the delay", 5000, 6000],
    ["an endless wait is a number that JSON can hold", Infinity, NEVER]
  ])("%s", (_, delay, until) =>
    expect(Record.opened("failureRate", delay, 3)(open({ successes: 1, votes: { a: 2000 } }), 1000)).toEqual(
      record({ round: 1000, trips: 3, open: { until, reason: "failureRate" } })
    )
  )
})

describe("voted, by a at 1000", () => {
  const opened = record({ round: 1000, trips: 2, open: { until: 3000, reason: "failureRate" } })
  it.each([
    ["a quorum of one opens", 1, record(), opened],
    ["short of a quorum, the vote lasts 5 s past the voter's wait", 2, record(), record({ votes: { a: 8000 } })],
    ["the vote that makes a quorum opens", 2, record({ votes: { b: 1001 } }), opened],
    ["an expired vote does not count", 2, record({ votes: { b: 1000 } }), record({ votes: { a: 8000 } })],
    ["a second vote renews the first", 2, record({ votes: { a: 2000 } }), record({ votes: { a: 8000 } })],
    ["other live votes stay", 3, record({ votes: { b: 2000 } }), record({ votes: { a: 8000, b: 2000 } })],
    ["a vote does not lengthen a wait", 1, open({ open: { until: 1001, reason: "manual" } }), undefined],
    ["once the wait is over it opens again", 1, open(), opened]
  ])("%s", (_, quorum, before, after) =>
    expect(Record.voted("a", quorum, "failureRate", 2000, 2)(before, 1000)).toEqual(after)
  )

  it("an endless vote is a number that JSON can hold", () =>
    expect(Record.voted("a", 2, "manual", Infinity, 1)(record(), 1000)).toEqual(record({ votes: { a: NEVER } })))
})

describe("claimed, by a for round 500", () => {
  it.each([
    ["a free slot is leased", 1, open(), 1000, { a: 4000 }],
    ["a clock that is a millisecond behind may claim", 1, open(), 999, { a: 3999 }],
    ["a holder renews its own slot", 1, open({ probes: { a: 2000 } }), 1000, { a: 4000 }],
    ["a lapsed slot is free", 1, open({ probes: { b: 1000 } }), 1000, { a: 4000 }],
    ["the last of several slots is free", 2, open({ probes: { b: 2000 } }), 1000, { a: 4000, b: 2000 }],
    ["with none running, one may probe even if probes was lowered", 1, open({ successes: 2 }), 1000, { a: 4000 }]
  ])("%s", (_, probes, before, now, claims) =>
    expect(Record.claimed("a", 500, { probes } as any, 3000)(before, now)).toEqual({ ...before, probes: claims })
  )

  it.each([
    ["not during the wait", 1, open(), 998],
    ["not in another round", 1, open({ round: 501 }), 1000],
    ["not on a closed circuit", 1, record({ round: 500 }), 1000],
    ["not while another holds the slot", 1, open({ probes: { b: 1001 } }), 1000],
    ["a success keeps its slot", 2, open({ probes: { b: 2000 }, successes: 1 }), 1000],
    ["a failure keeps its slot", 2, open({ probes: { b: 2000 }, failures: 1 }), 1000]
  ])("%s", (_, probes, before, now) =>
    expect(Record.claimed("a", 500, { probes } as any, 3000)(before, now)).toBeUndefined()
  )
})

describe("probed, by a for round 500 at 2000, where 2 of 3 must succeed", () => {
  const probes = { a: 4000, b: 4000 }
  const reopened = (reason) => record({ round: 2000, trips: 2, open: { until: 22_000, reason } })
  it.each([
    [
      "a success is counted, and frees its lease",
      open({ probes }),
      "success",
      open({ successes: 1, probes: { b: 4000 } })
    ],
    ["so is a failure", open({ probes }), "probeFailed", open({ failures: 1, probes: { b: 4000 } })],
    ["a probe that said nothing only frees its lease", open({ probes }), undefined, open({ probes: { b: 4000 } })],
    ["enough successes close", open({ probes, successes: 1 }), "success", record({ round: 2000 })],
    ["too many failures reopen, for the next delay", open({ failures: 1 }), "probeFailed", reopened("probeFailed")],
    ["probeTimeout reopens", open({ probes }), "probeTimeout", reopened("probeTimeout")],
    ["a probe of an earlier round does not close", open({ round: 600, successes: 1 }), "success", undefined],
    ["a probe does not reopen a closed circuit", record({ round: 500 }), "probeTimeout", undefined]
  ] as const)("%s", (_, before, outcome, after) => {
    const settings: any = { probes: 3, successThreshold: 2 }
    expect(Record.probed("a", 500, settings, outcome, (trips) => trips * 10_000)(before, 2000)).toEqual(after)
  })
})

describe("votes and holds of a, at 1000", () => {
  const others = { b: 2000, lapsed: 1000 }
  it.each([
    [
      "withdrawing leaves the other live votes",
      () => Record.withdrawn("a"),
      record({ round: 7, votes: { a: 2000, ...others } }),
      record({ round: 7, votes: { b: 2000 } })
    ],
    ["without a vote there is nothing to write", () => Record.withdrawn("a"), record({ votes: others }), undefined],
    [
      "a hold joins the live ones, within the round",
      () => Record.held("a", 3000),
      open({ holds: others }),
      open({ holds: { a: 4000, b: 2000 } })
    ],
    [
      "letting go closes, and leaves the other live holds",
      () => Record.letGo("a"),
      open({ holds: { a: 2000, ...others } }),
      record({ round: 1000, holds: { b: 2000 } })
    ]
  ])("%s", (_, change, before, after) => expect(change()(before, 1000)).toEqual(after))
})

describe("reactionTo, in a state entered at 1000", () => {
  it.each([
    ["a change within a round is none of state", open({ successes: 1 }), open(), undefined],
    ["a first record with only votes changes nothing", record({ votes: { a: 2000 } }), undefined, undefined],
    ["a new open round opens", open(), record(), "open"],
    ["a first record that is open opens, however old", open(), undefined, "open"],
    ["a new closed round closes", record({ round: 600 }), open(), "close"],
    ["a first closing from before our own trip does not", record({ round: 998 }), undefined, undefined],
    ["a first closing within rounding of our trip does", record({ round: 999 }), undefined, "close"]
  ])("%s", (_, seen, before, reaction) => expect(Record.reactionTo(seen, before, 1000)).toBe(reaction))
})
