import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { StoreError } from "../../Errors.ts"
import { detached } from "../../internal/call/detached.ts"
import { ownWait } from "../../internal/call/waits.ts"
import type { AnyFiber, Env } from "../../internal/platform/env.ts"
import { spawn } from "../../internal/platform/fibers.ts"
import { makeError } from "../../internal/text/errorClasses.ts"
import { newHolder, randomOf } from "../../internal/time/random.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { StoreAccess } from "../access.ts"
import type { LeaseTurnReply, StoreService } from "../index.ts"
import type { StoreAnswer, KeyLine } from "../waiting/keyLine.ts"
import { acquireTurnIn } from "../waiting/turns.ts"
import { pollGap } from "../waiting/rules.ts"
import type { StoreRequest } from "../waiting/waiters.ts"
import { Lease, type LeaseKey, releaseAll } from "./lease.ts"

export interface LeaseTerms<E> extends Pick<
  StoreRequest<E, never>,
  "lane" | "tenant" | "queue" | "maxWait" | "held" | "refuse" | "waited"
> {
  readonly access: StoreAccess
  readonly id: LeaseKey
  readonly ttl: number
  readonly limit: () => number
  readonly permits: number
  /** Whether other processes use the store. If not, only a release here can free a lease, and nothing polls. */
  readonly isShared: boolean
  /** Called when a lease that came too late for the call has been given back. */
  readonly onFreed: () => void
}

/** One call's attempts to get a lease. */
export class LeaseRequest<E> implements StoreRequest<E, LeaseRequest<E>> {
  readonly exact = false
  readonly key: string
  readonly size: string
  readonly lane: number
  readonly tenant: string | undefined
  readonly queue: number
  readonly maxWait: number
  readonly refuse: LeaseTerms<E>["refuse"]
  readonly waited: LeaseTerms<E>["waited"]
  readonly held: LeaseTerms<E>["held"]
  readonly permits: number
  /** Set once it is granted. */
  lease: Lease | undefined
  private isClosed = false
  private readonly fiber: AnyFiber
  private readonly terms: LeaseTerms<E>

  constructor(fiber: AnyFiber, terms: LeaseTerms<E>) {
    this.fiber = fiber
    this.terms = terms
    this.key = terms.id.key
    this.size = String(terms.permits)
    this.lane = terms.lane
    this.tenant = terms.tenant
    this.queue = terms.queue
    this.maxWait = terms.maxWait
    this.refuse = terms.refuse
    this.waited = terms.waited
    this.held = terms.held
    this.permits = terms.permits
  }

  /** The request outlives an interruption, and is released only after its answer, so that the two cannot cross. */
  ask(): Effect.Effect<number, StoreError> {
    return Effect.suspend(() => {
      const { access, id, limit, permits, ttl } = this.terms
      const env = detached(this.fiber)
      const asked = this.request(env, [permits], (store, calls) =>
        permits > 1
          ? acquireTurnIn(store, id, limit(), ttl, { place: undefined, calls, lagMs: 0 })
          : Effect.map(store.acquire({ ...id, holder: calls[0]![0]! }, limit(), ttl), ({ fencingToken }) => ({
              fencingTokens: fencingToken === undefined ? [] : [fencingToken]
            }))
      )
      const running = spawn(
        env.context,
        Effect.map(asked, ([lease]) => {
          if (!this.isClosed) this.lease = lease
          else if (lease !== undefined) releaseAll(env, access, id, lease.holders).addObserver(this.terms.onFreed)
          return lease === undefined ? Infinity : 0
        })
      )
      return ownWait(this.fiber, Fiber.join(running))
    })
  }

  /** Call it as the call ends. Gives the lease to give back, if there is one. */
  close(): Lease | undefined {
    this.isClosed = true
    return this.lease
  }

  askTurn(line: KeyLine<LeaseRequest<E>>, env: Env): Effect.Effect<StoreAnswer, StoreError> {
    const { access, id, isShared, limit, ttl } = this.terms
    const hasTurns = isShared && access.storeOf(env).acquireTurn !== undefined
    // With one more than can be granted, a process that has further waiters goes to the back of the line, and not out of it.
    const most = hasTurns ? Math.min(limit() + 1, Math.max(line.batch, 64)) : Math.min(limit(), line.batch)
    const sizes = line.queue.toArray(most).map(({ request }) => request.permits)
    const asked = this.request(env, sizes, (store, calls) =>
      Effect.map(
        acquireTurnIn(store, id, limit(), ttl, { place: isShared ? line.place : undefined, calls, lagMs: line.lagMs }),
        (reply) => {
          line.rivals = reply.rivals
          line.rivalLagMs = reply.rivalLagMs
          if (reply.ahead !== line.ahead || reply.fencingTokens.length > 0) line.movedAt = nowOf(env)
          line.ahead = reply.ahead
          return reply
        }
      )
    )
    return Effect.map(asked, (leases) => {
      for (const lease of leases)
        if (!offer(line, lease)) releaseAll(env, access, id, lease.holders).addObserver(() => line.askSoon())
      const isRefused = leases.length < sizes.length
      const pollMs = isShared ? pollGap(line, nowOf(env), randomOf(env)) : Infinity
      // A grant that fills the limit leaves nothing to ask for.
      const askInMs = isRefused || leases.length >= limit() ? pollMs : 0
      return { decided: leases.length, askInMs, turnInMs: 0, hasPlace: hasTurns && isRefused }
    })
  }

  leave({ place }: KeyLine<LeaseRequest<E>>, env: Env): void {
    const { access, id, ttl } = this.terms
    access.start(env, (store) => acquireTurnIn(store, id, 0, ttl, { place, calls: [], lagMs: 0 }))
  }

  /** Whether a lease that was asked for by another call, or held by one, would do for this one. */
  takes(lease: Lease): boolean {
    return lease.holders.length === this.terms.permits && lease.ttl === this.terms.ttl
  }

  /** Gives the leases of the first calls. After an error the store may hold any of them, so all are released. */
  private request(
    env: Env,
    sizes: ReadonlyArray<number>,
    send: (
      store: StoreService,
      calls: Array<Array<string>>
    ) => Effect.Effect<Pick<LeaseTurnReply, "fencingTokens">, StoreError>
  ): Effect.Effect<ReadonlyArray<Lease>, StoreError> {
    const { access, id, ttl } = this.terms
    const calls = sizes.map((length) => Array.from({ length }, newHolder))
    const askedAt = nowOf(env)
    const granted = access.use(env, (store) =>
      Effect.flatMap(send(store, calls), ({ fencingTokens }) =>
        fencingTokens.length > 0 && nowOf(env) >= askedAt + ttl
          ? Effect.fail(
              makeError<StoreError>("StoreError", {
                reason: "timeout",
                message: "The lease ran out before its grant arrived"
              })
            )
          : Effect.succeed(
              fencingTokens.map((token, index) => new Lease(access, id, ttl, calls[index]!, askedAt, token))
            )
      )
    )
    return Effect.tapError(granted, () => Effect.sync(() => releaseAll(env, access, id, calls.flat())))
  }
}

/** Gives `lease` to the line's first call. False if there is none that it would do for. */
export const offer = <E>(line: KeyLine<LeaseRequest<E>>, lease: Lease): boolean => {
  const ticket = line.queue.first()
  if (ticket === undefined || !ticket.request.takes(lease)) return false
  ticket.request.lease = lease
  return line.serve(ticket, -Infinity)
}
