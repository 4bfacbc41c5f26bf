import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { StoreError } from "../Errors.ts"
import { provided, STORE_KEY } from "./provided.ts"

/** Whose state is meant. Any text may occur in either part, and different ids must never share state. */
export interface StoreId {
  /** The policy's name. */
  readonly name: string
  /** The call's key; empty if it has none. */
  readonly key: string
}

/** The rate limiter's algorithms. */
export type Algorithm = "token-bucket" | "leaky-bucket" | "fixed-window" | "sliding-window"

/** One limit of a rate limiter, with its defaults filled in. */
export interface QuotaLimit {
  /** How the limit is counted. */
  readonly algorithm: Algorithm
  /** What each period allows. */
  readonly limit: number
  /** In milliseconds. */
  readonly per: number
  /** The most that the limit can hold. Equal to `limit`, except for a token bucket. */
  readonly burst: number
  /** What it counts. A store need not read it. */
  readonly unit?: string | undefined
}

/** What to do with a quota. `Take` spends from all limits or from none. `takenAt` is the `now` of the Take's reply. */
export type QuotaAction =
  | {
      readonly _tag: "Take" | "Check"
      readonly cost: number
      /** A store that fails a `Take`, and later learns that it was carried out, gives the reply to this. */
      readonly onLate?: ((reply: QuotaReply) => void) | undefined
    }
  | { readonly _tag: "Refund"; readonly cost: number; readonly takenAt: number }
  | { readonly _tag: "Pause"; readonly forMs: number }
  | { readonly _tag: "Reset" }

/** A quota after an action. */
export interface QuotaReply {
  /** The store's time, in milliseconds. */
  readonly now: number
  /** For `Take` and `Check`: zero if the cost fits, and otherwise the time until it would. */
  readonly waitMs: number
  /** What is left of a pause. */
  readonly pausedForMs: number
  /** For each limit, what is spent and the time until nothing is. */
  readonly limits: ReadonlyArray<{ readonly used: number; readonly resetAfterMs: number }>
}

/**
 * A process's request for its waiting calls. Processes wait in a line, and one that is served goes to the back of it. Its
 * place lapses a second after it should have asked again.
 */
export interface Turn<Call> {
  /** Names the process's place. Without one, the calls do not join the line. */
  readonly place: string | undefined
  /** In order. With none, the process leaves the line. */
  readonly calls: ReadonlyArray<Call>
  /** The process's round trip to the store. */
  readonly lagMs: number
}

/** A call that waits for a quota: its cost in each limit, and how long from now it may start. */
export interface QuotaCall {
  /** One for each limit. */
  readonly costs: ReadonlyArray<number>
  /** How long from now it may start. */
  readonly patienceMs: number
}

/** `waitMs` is for the first call that is not decided, and zero if there is none. */
export interface QuotaTurnReply extends QuotaReply {
  /** For each of the first calls, the store's time at which its cost is spent and it may start; null if too late. */
  readonly starts: ReadonlyArray<number | null>
}

/** The answer to a `Turn` whose calls each want leases for all of their holders, or none. */
export interface LeaseTurnReply {
  /** A token for each of the first calls. */
  readonly fencingTokens: ReadonlyArray<number>
  /** How many other processes are in the line. */
  readonly rivals: number
  /** The longest of their round trips. */
  readonly rivalLagMs: number
  /** How many of them are ahead of this one. Near the head of a line that moves, a process asks more often. */
  readonly ahead?: number | undefined
}

/** One holder's claim on a bulkhead permit or a lock. */
export interface LeaseId extends StoreId {
  /** The kind of lease. */
  readonly stage: "bulkhead" | "lock"
  /** A name that no other holder has. */
  readonly holder: string
}

/** Stored text. Each write gives a higher version than any before it; 0 means that there is none. */
export interface Versioned {
  /** 0 if nothing is stored. */
  readonly version: number
  /** Undefined if there is none, or it was removed. */
  readonly value: string | undefined
}

/** Circuits that have changed, or with the first update all of them, and the store's time in milliseconds. */
export interface CircuitUpdate {
  /** The store's time. */
  readonly now: number
  /** Each with its key. */
  readonly circuits: ReadonlyArray<Versioned & { readonly key: string }>
}

/** What a store does. Each operation is atomic, uses the store's own clock, and answers or fails in bounded time. */
export interface StoreService {
  /** Carries out an action on a key's quota, in all its limits or in none. */
  readonly quota: (
    id: StoreId,
    limits: ReadonlyArray<QuotaLimit>,
    action: QuotaAction
  ) => Effect.Effect<QuotaReply, StoreError>
  /** Grants a lease if fewer than `limit` are live. A grant has a token above all earlier ones; `held` includes it. */
  readonly acquire: (
    id: LeaseId,
    limit: number,
    ttlMs: number
  ) => Effect.Effect<{ readonly fencingToken: number | undefined; readonly held: number }, StoreError>
  /** False if the lease has lapsed. */
  readonly renew: (id: LeaseId, ttlMs: number) => Effect.Effect<boolean, StoreError>
  /** Ends this holder's lease, if it has one, and no other. */
  readonly release: (id: LeaseId) => Effect.Effect<void, StoreError>
  /** Reads a cache entry, and its version. */
  readonly readEntry: (id: StoreId) => Effect.Effect<Versioned, StoreError>
  /** Writes a cache entry unless the stored version is above `basedOn`. No value leaves a version and nothing else. */
  readonly writeEntry: (
    id: StoreId,
    value: string | undefined,
    keepMs: number,
    basedOn: number
  ) => Effect.Effect<boolean, StoreError>
  /** Writes a circuit unless the stored version is above `basedOn`, and gives what is stored afterwards. */
  readonly writeCircuit: (
    id: StoreId,
    value: string,
    keepMs: number,
    basedOn: number
  ) => Effect.Effect<Versioned & { readonly written: boolean; readonly now: number }, StoreError>
  /**
   * Reports the circuits of `name`, then each change well within a second, until the returned function is called. After
   * an error it keeps trying, and reports an update, even an empty one, on recovery. It keeps no process alive.
   */
  readonly watchCircuits: (name: string, listener: (update: CircuitUpdate | StoreError) => void) => () => void
  /**
   * Optional. Decides on a process's waiting calls at once, and books those whose time comes within the next few round
   * trips. `Take` must then leave what the line waits for. Without it, the nearest process wins.
   */
  readonly takeTurn?: (
    id: StoreId,
    limits: ReadonlyArray<QuotaLimit>,
    turn: Turn<QuotaCall>,
    onLate?: (reply: QuotaTurnReply) => void
  ) => Effect.Effect<QuotaTurnReply, StoreError>
  /**
   * Optional, and needs `takeTurn`. Adds to what a take has spent in each limit, even past it, or gives back what is below
   * zero. What it adds counts from the reply's one start, if it has one, and otherwise from its `now`.
   */
  readonly adjust?: (
    id: StoreId,
    limits: ReadonlyArray<QuotaLimit>,
    changes: ReadonlyArray<number>,
    takenAt: number
  ) => Effect.Effect<QuotaReply & Partial<Pick<QuotaTurnReply, "starts">>, StoreError>
  /** Optional. As `takeTurn`, for leases. `acquire` must then leave a lease for each process in the line. */
  readonly acquireTurn?: (
    id: Omit<LeaseId, "holder">,
    limit: number,
    ttlMs: number,
    turn: Turn<ReadonlyArray<string>>
  ) => Effect.Effect<LeaseTurnReply, StoreError>
}

/** Where policies with `shared: true` keep their state. `RedisStoreLayer` and `MemoryStoreLayer` provide it. */
export class Store extends Context.Service<Store, StoreService>()(STORE_KEY) {}

provided.jsonCodecOf = (schema) => {
  const codec = Schema.toCodecJson(schema) as typeof schema
  return { encode: Schema.encodeUnknownSync(codec), decode: Schema.decodeUnknownOption(codec) }
}

/** `Store` if the options may say `shared: true`, for any name. */
export type StoreFor<Options> = Options extends { readonly shared?: infer Shared; readonly overrides?: infer Named }
  ? true extends ("shared" extends keyof Options ? Shared : never)
    ? Store
    : "overrides" extends keyof Options
      ? StoreFor<NonNullable<Named>[keyof NonNullable<Named>]>
      : never
  : never

/** What a shared policy does while its store fails: use this process's own state, let calls through, or fail them. */
export type OnStoreError = "local" | "allow" | "fail"

/** `StoreError` if the choice may be `"fail"`. */
export type StoreErrorFor<Choice> = "fail" extends Choice ? StoreError : never
