import { callback } from "../internal/options/options.ts"
import { type AnyEffect, applyPolicy, type Call, noCall, type Policy, takingCalls } from "./policy.ts"

/** The policy that does nothing, for where protection is optional. */
export const noop: Policy = (self) => self

type Step<A, B> = (self: A) => B

/**
 * Composes policies, your own too, in `.pipe` order: the first is nearest to the call. Pipelines nest.
 *
 * @example
 * const careful = Resilience.pipeline(Resilience.timeout("2s"), Resilience.retry({ retries: 2 }))
 */
export const pipeline: {
  (): Policy
  <A, B extends AnyEffect>(a: Step<A, B>): Step<A, B>
  <A, B, C extends AnyEffect>(a: Step<A, B>, b: Step<B, C>): Step<A, C>
  <A, B, C, D extends AnyEffect>(a: Step<A, B>, b: Step<B, C>, c: Step<C, D>): Step<A, D>
  <A, B, C, D, E extends AnyEffect>(a: Step<A, B>, b: Step<B, C>, c: Step<C, D>, d: Step<D, E>): Step<A, E>
  <A, B, C, D, E, F extends AnyEffect>(
    a: Step<A, B>,
    b: Step<B, C>,
    c: Step<C, D>,
    d: Step<D, E>,
    e: Step<E, F>
  ): Step<A, F>
  <A, B, C, D, E, F, G extends AnyEffect>(
    a: Step<A, B>,
    b: Step<B, C>,
    c: Step<C, D>,
    d: Step<D, E>,
    e: Step<E, F>,
    f: Step<F, G>
  ): Step<A, G>
  <A, B, C, D, E, F, G, H extends AnyEffect>(
    a: Step<A, B>,
    b: Step<B, C>,
    c: Step<C, D>,
    d: Step<D, E>,
    e: Step<E, F>,
    f: Step<F, G>,
    g: Step<G, H>
  ): Step<A, H>
  <A, B, C, D, E, F, G, H, I extends AnyEffect>(
    a: Step<A, B>,
    b: Step<B, C>,
    c: Step<C, D>,
    d: Step<D, E>,
    e: Step<E, F>,
    f: Step<F, G>,
    g: Step<G, H>,
    h: Step<H, I>
  ): Step<A, I>
} = ((...policies: ReadonlyArray<(self: AnyEffect) => AnyEffect>) => {
  policies.forEach((policy, index) => callback().read(policy, `pipeline[${index}]`))
  const apply = (self: AnyEffect, call: Call): AnyEffect =>
    policies.reduce((effect, policy) => applyPolicy(policy, effect, call), self)
  return takingCalls((self: AnyEffect) => apply(self, noCall), apply)
}) as typeof pipeline
