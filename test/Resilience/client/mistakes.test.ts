/** A client names the argument that is wrong. */
import { expect, it } from "vitest"
import { Resilience } from "../../../src/index.ts"
import { caught } from "../../support/index.ts"

const fn = () => 1
async function* generator() {
  yield 1
}

it.each<[(client: any) => unknown, RegExp]>([
  [(client) => client.execute(1), /option execute/],
  [(client) => client.execute(fn, { signal: 1 }), /options\.signal/],
  [(client) => client.execute(fn, { signal: {} }), /options\.signal.*an AbortSignal/],
  [(client) => client.run(fn), /option run.*an Effect/],
  [(client) => client.map([], 1), /option map/],
  [(client) => client.map(1, fn), /option items.*an iterable/],
  [(client) => client.map([], fn, { concurrency: 0 }), /options\.concurrency/],
  [(client) => client.map([1], fn, { call: () => ({ signal: 1 }) }), /options\.signal/],
  [(client) => client.waitFor(1, { timeout: 1 }), /option waitFor/],
  [(client) => client.waitFor(fn, { timeout: 1, signal: 1 }), /options\.signal/],
  [(client) => client.stream(1), /option stream/],
  [(client) => client.stream(generator, { resume: "maybe" }), /options\.resume/],
  [(client) => client.wrap(1), /option wrap/],
  [(client) => client.wrap(fn, 1), /the second argument of wrap/],
  [(client) => client.wrap(generator, () => ({ resume: true }))(), /option resume = true.*use stream/],
  [(client) => client.wrapCallback(1), /option wrapCallback/],
  [(client) => client.wrapCallback(fn)(1), /the last argument/],
  [(client) => client.decorate()(undefined, { kind: "field" }), /option decorate = "field".*a method/],
  [(client) => client.decorate()({}, "size", { get: fn }), /option decorate = "size"/],
  [(client) => client.decorate()({}, "size"), /option decorate = "size"/],
  [(client) => client.onEvent(1), /option onEvent/],
  [(client) => client.dispose({ drain: "soon" }), /dispose\.drain/],
  [() => Resilience.toPromise({}, { layer: 1 as any }), /options\.layer.*a Layer/],
  [() => Resilience.toPromise({ retry: { retries: -1 } }), /option retry\.retries/],
  [() => Resilience.toPromise({ lock: { shared: true } }), /store/i]
])("%s", async (mistake, message) => {
  const error = await caught((async () => mistake(Resilience.toPromise({})))())
  expect(error.message).toMatch(message)
})
