import { createRequire } from "node:module"
import { Effect, Layer, ManagedRuntime } from "effect"
import { HttpClient, HttpClientResponse } from "effect/http"
import { describe, expect, it, onTestFinished } from "vitest"
import { adminHandler } from "../../src/Admin/index.ts"
import { hedgedFetch, resilientFetch } from "../../src/Http/client/fetch.ts"
import { limitRequests, resilientClient } from "../../src/Http/effect.ts"
import { limitHandler, limitMiddleware } from "../../src/Http/server/index.ts"
import { BulkheadLayer, CircuitBreakerLayer, PoliciesLayer, Resilience, TelemetryLayer } from "../../src/index.ts"
import { listen, serve, statuses } from "../support/http.ts"
import { boom, ok, outcome } from "../support/index.ts"
import { ADMIN, call, changed, clientOf, closed, logging, opened, operate, refused } from "./support.ts"

const open = { policy: "a", action: "open" }
const reset = { policy: "a", action: "reset" }
const breaker = { name: "a", circuitBreaker: true } as const
const namesIn = ({ policies }) => policies.map(({ name }) => name)

const runtimeOf = (layer): any => {
  const runtime = ManagedRuntime.make(layer)
  onTestFinished(() => runtime.dispose())
  return runtime
}

/** Each gives what to list, and a function that makes a call. */
const withBreakers = {
  toPromise: () => {
    const client = Resilience.toPromise(breaker)
    return [[client], () => call(client)]
  },
  "a client of the CommonJS copy": () => {
    const client = createRequire(import.meta.url)("../../dist/cjs/index.cjs").Resilience.toPromise(breaker)
    return [[client], () => call(client)]
  },
  resilientFetch: async () => {
    const [api, { url }] = [resilientFetch({ name: "a" }), await serve(statuses(200))]
    return [
      [api],
      () =>
        api(url).then(
          () => "ok",
          ({ name }) => name
        )
    ]
  },
  hedgedFetch: async () => {
    const api = hedgedFetch([(await serve(statuses(200))).url, (await serve(statuses(200))).url], { name: "a" })
    return [
      [api],
      () =>
        api("/").then(
          () => "ok",
          ({ name }) => name
        )
    ]
  },
  namedClients: () => {
    const clients = Resilience.namedClients({ policies: { a: { circuitBreaker: true } } })
    return [[clients], () => call(clients.get("a"))]
  },
  "a standard policy": () => {
    const policy = Resilience.standard(breaker)
    return [[policy], () => Effect.runPromise(outcome(policy(ok)))]
  },
  "a standard policy that a program has seen": () => {
    const [policy, runtime] = [Resilience.standard(breaker), runtimeOf(TelemetryLayer({ health: true }))]
    return [[runtime], () => runtime.runPromise(outcome(policy(ok)))]
  },
  resilientClient: () => {
    const stub = HttpClient.make((request) => Effect.succeed(HttpClientResponse.fromWeb(request, new Response("ok"))))
    const client = resilientClient({ name: "a" })(stub)
    return [[client], () => Effect.runPromise(outcome(Effect.flatMap(client.get(ADMIN), ({ text }) => text)))]
  },
  "the Context of a layer": async () => {
    const runtime = runtimeOf(CircuitBreakerLayer())
    return [[await runtime.context()], () => runtime.runPromise(outcome(Resilience.circuitBreaker(ok, { name: "a" })))]
  },
  "a ManagedRuntime with PoliciesLayer": () => {
    const runtime = runtimeOf(PoliciesLayer({ policies: { a: { circuitBreaker: true } } }))
    return [[runtime], () => runtime.runPromise(outcome(ok.pipe(Resilience.policy("a"))))]
  }
}

describe("what may be listed", () => {
  it.each<[string, any]>(Object.entries(withBreakers))("%s is shown, opened, observed and reset", async (_, make) => {
    const [policies, run] = await make()
    const admin = operate(policies)
    expect(await run()).toBe("ok")
    expect(namesIn(await admin.report())).toEqual(["a"])
    expect(await admin.post(open)).toEqual(opened)
    expect(await run()).toMatch("CircuitOpenError")
    expect(await admin.forPage()).toMatchObject({ status: "degraded" })
    expect(await admin.post({ policy: "a", action: "observe" })).toEqual(
      changed(["circuitBreaker.mode", "enforce", "observe"])
    )
    expect(await run()).toBe("ok")
    await admin.post({ policy: "a", action: "enforce" })
    expect(await run()).toMatch("CircuitOpenError")
    expect(await admin.post(reset)).toEqual(closed)
    expect([await run(), (await admin.report()).status]).toEqual(["ok", "ok"])
  })

  const limits = { name: "a", rateLimit: { limit: 100, per: "1 hour" } } as const
  const lower = { policy: "a", action: "reconfigure", changes: { rateLimit: { limit: 1 } } }

  it.each(["limitHandler", "limitMiddleware"])("%s follows a changed limit", async (kind) => {
    const [handler, middleware] = [
      limitHandler(() => new Response(), { ...limits, key: () => "k" }),
      limitMiddleware(limits)
    ]
    const { url } = await listen((request, response) => middleware(request, response, () => response.end()))
    const send = async () => (await (kind === "limitHandler" ? handler(new Request(ADMIN)) : fetch(url))).status
    expect((await operate([kind === "limitHandler" ? handler : middleware]).post(lower)).status).toBe(200)
    expect([await send(), await send()]).toEqual([200, 429])
  })

  it("limitRequests is changed, and logs with the first program", async () => {
    const [first, second] = [logging(), logging()]
    const admin = operate([limitRequests(limits), runtimeOf(first.layer), runtimeOf(second.layer)])
    expect((await admin.post(lower)).status).toBe(200)
    expect((await admin.stages("a")).rateLimit.options.limits).toMatchObject([{ limit: 1, per: 3_600_000 }])
    expect([first.lines.length, second.lines.length, namesIn(await admin.report())]).toEqual([1, 0, ["a"]])
  })

  it("a change to one name in a layer spares the others, and keeps earlier changes", async () => {
    const runtime = runtimeOf(BulkheadLayer({ concurrency: 2, queue: 3, overrides: { a: { queue: 7 } } }))
    for (const name of ["a", "b", "c"]) await runtime.runPromise(Resilience.bulkhead(ok, { name }))
    const admin = operate([runtime])
    const change = (policy, bulkhead) => admin.post({ policy, action: "reconfigure", changes: { bulkhead } })
    expect(await change("a", { concurrency: 5 })).toEqual(changed(["bulkhead.concurrency", 2, 5]))
    expect(await change("b", { queue: 1 })).toEqual(changed(["bulkhead.queue", 3, 1]))
    expect((await admin.report()).policies.map(({ stages }) => stages.bulkhead.options)).toMatchObject([
      { concurrency: 5, queue: 7 },
      { concurrency: 2, queue: 1 },
      { concurrency: 2, queue: 3 }
    ])
  })

  it.each(["Context", "ManagedRuntime"])("a %s with a TelemetryLayer has its traffic counted", async (kind) => {
    const [policy, runtime] = [Resilience.standard(breaker), runtimeOf(TelemetryLayer({ logs: true }))]
    const admin = operate([policy, kind === "Context" ? await runtime.context() : runtime])
    await admin.report()
    await runtime.runPromise(policy(ok))
    expect((await admin.report()).policies).toMatchObject([{ name: "a", traffic: { successRate: 1 } }])
  })

  it("namedClients shows names that have had no call, and changes only one", async () => {
    const admin = operate([Resilience.namedClients({ defaults: { timeout: "1s" }, policies: { a: {}, b: {} } })])
    await admin.post({ policy: "a", action: "reconfigure", changes: { timeout: "2s" } })
    const { policies } = await admin.report()
    expect(policies.map(({ name, stages }) => [name, stages.timeout.options.duration])).toEqual([
      ["a", 2000],
      ["b", 1000]
    ])
  })

  it("an item that is listed twice is shown once", async () => {
    const clients = Resilience.namedClients({ policies: { a: { retry: true }, b: { retry: true } } })
    expect(namesIn(await operate([clients, clients]).report())).toEqual(["a", "b"])
  })

  it("one client of a namedClients is refused, with what to list", () => {
    const clients = Resilience.namedClients({ policies: { a: { retry: true }, b: { retry: true } } })
    expect(() => operate([clients.get("a")])).toThrow("a whole namedClients")
  })

  it.each<any>([[[]], [undefined], [[null]], [["secret"]], [[{ password: "secret" }]], [{ password: "secret" }]])(
    "%j is refused, and is not quoted",
    (policies) => {
      const make = () => adminHandler(policies, { authorize: () => true })
      expect(make).toThrow(/policies.*a client, a fetch/)
      expect(make).not.toThrow("secret")
    }
  )
})

describe("a policy that cannot run", () => {
  it("a disposed client leaves the report, and takes no action", async () => {
    const [gone, kept] = [clientOf(breaker).client, clientOf({ ...breaker, name: "b" }).client]
    const admin = operate([gone, kept])
    await call(gone, undefined, boom)
    await gone.dispose()
    expect(await admin.report()).toMatchObject({ status: "ok", policies: [{ name: "b" }] })
    expect(await admin.post(open)).toEqual(refused(expect.stringContaining('"b"')))
  })

  const broken = (isDown = () => true) =>
    clientOf(breaker, {
      layer: Layer.effectDiscard(Effect.suspend(() => (isDown() ? Effect.fail(new TypeError("secret")) : Effect.void)))
    })

  it("a layer that cannot be built hides no other policy, keeps its message, and recovers", async () => {
    let isDown = true
    const admin = operate([broken(() => isDown).client, clientOf({ ...breaker, name: "b" }).client])
    const report = await admin.report()
    expect([report.status, namesIn(report)]).toEqual(["degraded", ["a", "b"]])
    expect(report.policies[0].stages).toEqual({ layer: { storeError: "Its layer cannot be built (TypeError)" } })
    expect(await admin.post({ ...open, policy: "b" })).toEqual(opened)
    isDown = false
    expect(await admin.post(open)).toEqual(opened)
  })

  // The page gives up on a request after 10 s.
  it("a layer that hangs holds up neither the report nor another policy's action", { timeout: 9000 }, async () => {
    const hung = clientOf(breaker, { layer: Layer.effectDiscard(Effect.never) })
    const admin = operate([hung.client, clientOf({ ...breaker, name: "b" }).client])
    const [report, answer] = await Promise.all([admin.report(), admin.post({ ...open, policy: "b" })])
    expect([namesIn(report), answer]).toEqual([["a", "b"], opened])
  })

  it("an action on a policy whose layer cannot be built blames the layer, and not the name", async () => {
    const { error, status } = await broken().admin.post(open)
    expect(error).toMatch(/layer/)
    expect(error).not.toMatch("secret")
    expect(status).toBeGreaterThanOrEqual(400)
  })
})
