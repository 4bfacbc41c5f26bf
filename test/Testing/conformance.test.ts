import { expect, it } from "@effect/vitest"
import { Clock, Effect } from "effect"
import { Store } from "../../src/index.ts"
import { basic, conformanceFailures, linkTo, newStore } from "../Store/support.ts"
import { advance, peek, start } from "../support/index.ts"

const failuresOf = Effect.fnUntraced(function* (store) {
  const fiber = yield* start(Effect.provideService(conformanceFailures, Store, store))
  for (let step = 0; step < 100 && peek(fiber) === "pending"; step++) yield* advance(200)
  return peek(fiber)
})

for (const [name, make] of [
  ["without the optional operations", basic],
  ["behind a link of 10 ms", (store, clock) => linkTo(store, 10, clock).store]
] as const) {
  it.effect(`a store ${name} conforms`, () =>
    Effect.gen(function* () {
      expect(yield* failuresOf(make(yield* newStore, yield* Clock.Clock))).toEqual([])
    })
  )
}

const withLimits = (change) => (store) => ({
  quota: (id, limits, action) => store.quota(id, limits.map(change), action)
})
const treating = (from, to) => withLimits((limit) => (limit.algorithm === from ? { ...limit, algorithm: to } : limit))
const withAction = (tag, change) => (store) => ({
  quota: (id, limits, action) => store.quota(id, limits, action._tag === tag ? change(action) : action)
})
const ignoring = (tag) => withAction(tag, () => ({ _tag: "Check", cost: 0 }))
/** Changes one argument of an operation. */
const withArgument = (operation, index, change) => (store) => ({
  [operation]: (...args) => store[operation](...args.with(index, change(args[index])))
})
const withIds = (operations, change) => (store) =>
  Object.assign({}, ...operations.map((operation) => withArgument(operation, 0, change)(store)))
const joined = (id) => ({ ...id, name: `${id.name}:${id.key}`, key: "" })
const leaseOperations = ["acquire", "renew", "release", "acquireTurn"]
const FOREVER = 1e12

/** Each gives the operations that it gets wrong. */
const wrong: Record<string, (store: any) => object> = {
  "treats sliding as fixed": treating("sliding-window", "fixed-window"),
  "treats fixed as sliding": treating("fixed-window", "sliding-window"),
  "treats leaky as token": treating("leaky-bucket", "token-bucket"),
  "treats token as fixed": treating("token-bucket", "fixed-window"),
  "ignores the burst": withLimits((limit) => ({ ...limit, burst: limit.limit })),
  "admits one too many": withLimits((limit) => ({ ...limit, limit: limit.limit + 1, burst: limit.burst + 1 })),
  "ignores refunds": ignoring("Refund"),
  "ignores pauses": ignoring("Pause"),
  "ignores resets": ignoring("Reset"),
  "never ends a pause": withAction("Pause", (action) => ({ ...action, forMs: Math.max(action.forMs, 3_600_000) })),
  "spends on a check": withAction("Check", (action) => ({ ...action, _tag: "Take" })),
  "rounds costs up": withAction("Take", (action) => ({ ...action, cost: Math.ceil(action.cost) })),
  "refunds to a later window": withAction("Refund", (action) => ({ ...action, takenAt: action.takenAt + 7_200_000 })),
  "checks and spends in two steps": (store) => ({
    quota: (id, limits, action) =>
      action._tag !== "Take"
        ? store.quota(id, limits, action)
        : Effect.flatMap(store.quota(id, limits, { ...action, _tag: "Check" }), (reply: any) =>
            reply.waitMs > 0
              ? Effect.succeed(reply)
              : Effect.delay(store.adjust(id, limits, Array(limits.length).fill(action.cost), reply.now), 1)
          )
  }),
  "spends each limit by itself": (store) => ({
    quota: (id, limits, action) =>
      limits.length === 1
        ? store.quota(id, limits, action)
        : Effect.map(
            Effect.forEach(limits, (limit, index) => store.quota({ ...id, key: id.key + index }, [limit], action)),
            (replies: Array<any>) => ({
              ...replies[0],
              waitMs: Math.max(...replies.map(({ waitMs }) => waitMs)),
              limits: replies.flatMap((reply) => reply.limits)
            })
          )
  }),
  "joins a quota's name and key with a colon": withIds(["quota", "takeTurn", "adjust"], joined),
  "joins an entry's name and key with a colon": withIds(["readEntry", "writeEntry"], joined),
  "joins a lease's name and key with a colon": withIds(leaseOperations, joined),
  "ignores a lease's key": withIds(leaseOperations, (id) => ({ ...id, key: "" })),
  "mixes locks with permits": withIds(leaseOperations, (id) => ({ ...id, stage: "lock" })),
  "never lets a lease lapse": withArgument("acquire", 2, () => FOREVER),
  "never lets a renewed lease lapse": withArgument("renew", 1, () => FOREVER),
  "never lets a turn's lease lapse": withArgument("acquireTurn", 2, () => FOREVER),
  "ignores releases": () => ({ release: () => Effect.void }),
  "only pretends to renew": () => ({ renew: () => Effect.succeed(true) }),
  "gives the same token again": (store) => ({
    acquire: (...args) =>
      Effect.map(store.acquire(...args), ({ fencingToken, held }) => ({ fencingToken: fencingToken && 1, held }))
  }),
  "gives the same token at each turn": (store) => ({
    acquireTurn: (...args) =>
      Effect.map(store.acquireTurn(...args), (reply: any) => ({
        ...reply,
        fencingTokens: reply.fencingTokens.map(() => 1)
      }))
  }),
  "overwrites an entry from an older read": withArgument("writeEntry", 3, () => Infinity),
  "keeps entries for good": withArgument("writeEntry", 2, () => FOREVER),
  "lets every write to a circuit win": withArgument("writeCircuit", 3, () => Infinity),
  "keeps circuits for good": withArgument("writeCircuit", 2, () => FOREVER),
  "tells a watcher of no change": (store) => ({
    watchCircuits: (name, listener) => (store.watchCircuits(name, listener)(), () => {})
  }),
  "never stops a watcher": (store) => ({
    watchCircuits: (name, listener) => (store.watchCircuits(name, listener), () => {})
  }),
  "keeps no line for a quota": withArgument("takeTurn", 2, (turn) => ({ ...turn, place: undefined })),
  "keeps no line for a lease": withArgument("acquireTurn", 3, (turn) => ({ ...turn, place: undefined })),
  "keeps a dead process's place for a lease": withArgument("acquireTurn", 3, (turn) => ({ ...turn, lagMs: FOREVER })),
  "keeps a dead process's place for a quota": withArgument("takeTurn", 2, (turn) => ({ ...turn, lagMs: FOREVER })),
  "books calls past their patience": withArgument("takeTurn", 2, (turn) => ({
    ...turn,
    calls: turn.calls.map((call) => ({ ...call, patienceMs: Infinity }))
  })),
  "forgives a debt": withArgument("adjust", 2, (changes) => changes.map((change) => Math.min(0, change)))
}

for (const [name, make] of Object.entries(wrong)) {
  it.effect(`a store that ${name} does not conform`, () =>
    Effect.gen(function* () {
      const store = yield* newStore
      const failures = yield* failuresOf({ ...store, ...make(store) })
      // A mistake in the wrong store itself would fail a case too, but with some other message.
      expect(failures).toContainEqual(expect.stringMatching(/: expected .*, got /))
    })
  )
}
