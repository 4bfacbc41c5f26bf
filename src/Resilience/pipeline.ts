import { callback } from "../internal/options/options.ts"
import type { AnyEffect } from "../internal/platform/env.ts"
import { applyPolicy, type Call, noCall, type Policy, takingCalls } from "./policy.ts"

/** The policy that does nothing, for where protection is optional. */
export const noop: Policy = (self) => self

type Link<A, B> = (self: A) => B

/**
 * Composes policies, your own too, in `.pipe` order: the first is nearest to the call. Pipelines nest.
 *
 * @example
 * const careful = Resilience.pipeline(Resilience.timeout("2s"), Resilience.retry({ retries: 2 }))
 */
export const pipeline: {
  (): Policy
  <A, B extends AnyEffect>(a: Link<A, B>): Link<A, B>
  <A, B, C extends AnyEffect>(a: Link<A, B>, b: Link<B, C>): Link<A, C>
  <A, B, C, D extends AnyEffect>(a: Link<A, B>, b: Link<B, C>, c: Link<C, D>): Link<A, D>
  <A, B, C, D, E extends AnyEffect>(a: Link<A, B>, b: Link<B, C>, c: Link<C, D>, d: Link<D, E>): Link<A, E>
  <A, B, C, D, E, F extends AnyEffect>(
    a: Link<A, B>,
    b: Link<B, C>,
    c: Link<C, D>,
    d: Link<D, E>,
    e: Link<E, F>
  ): Link<A, F>
  <A, B, C, D, E, F, G extends AnyEffect>(
    a: Link<A, B>,
    b: Link<B, C>,
    c: Link<C, D>,
    d: Link<D, E>,
    e: Link<E, F>,
    f: Link<F, G>
  ): Link<A, G>
  <A, B, C, D, E, F, G, H extends AnyEffect>(
    a: Link<A, B>,
    b: Link<B, C>,
    c: Link<C, D>,
    d: Link<D, E>,
    e: Link<E, F>,
    f: Link<F, G>,
    g: Link<G, H>
  ): Link<A, H>
  <A, B, C, D, E, F, G, H, I extends AnyEffect>(
    a: Link<A, B>,
    b: Link<B, C>,
    c: Link<C, D>,
    d: Link<D, E>,
    e: Link<E, F>,
    f: Link<F, G>,
    g: Link<G, H>,
    h: Link<H, I>
  ): Link<A, I>
} = ((...policies: ReadonlyArray<(self: AnyEffect) => AnyEffect>) => {
  policies.forEach((policy, index) => callback().read(policy, `pipeline[${index}]`))
  const apply = (self: AnyEffect, call: Call): AnyEffect =>
    policies.reduce((effect, policy) => applyPolicy(policy, effect, call), self)
  return takingCalls((self: AnyEffect) => apply(self, noCall), apply)
}) as typeof pipeline
