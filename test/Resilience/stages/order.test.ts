/** Adds two stages the way a developer would, by their descriptors and a line each in the list, and changes nothing else. */
import { Context, Effect } from "effect"
import { describe, expect, it, vi } from "vitest"
import { resilientFetch } from "../../../src/Http/client/fetch.ts"
import { PoliciesConfig, Resilience, Spec } from "../../../src/index.ts"
import { order } from "../../../src/Resilience/stages/order.ts"
import { caught } from "../../support/index.ts"

vi.mock("../../../src/Resilience/stages/order.ts", async (original) => {
  const { order: listed } = await original<any>()
  const O = await import("../../../src/internal/options/options.ts")
  const { method } = await import("../../../src/Layer/definition.ts")
  const { Engine } = await import("../../../src/Layer/engine.ts")
  const { optionsIn, stage } = await import("../../../src/Resilience/stages/stage.ts")
  const { statefulStage } = await import("../../../src/Resilience/stages/stateful.ts")

  const label = stage({
    name: "label",
    wraps: "admission",
    options: O.orBoolean(O.struct({ text: O.text, timesOver: O.integer(1) })),
    callOptions: { suffix: O.text },
    build: (given) => {
      const options = { text: "*", timesOver: 1, ...optionsIn(given) }
      return {
        options,
        run: (self, { suffix = "" }) =>
          Effect.map(self, (result) => `${options.text.repeat(options.timesOver)}${String(result)}${suffix}`)
      }
    }
  })

  class Meter extends Engine<any, any, string> {
    total = 0
    report() {
      return { total: this.total }
    }
    override isDegraded() {
      return this.total >= this.settings.most
    }
    protect(self, { weight = 1 }) {
      if (this.isDegraded()) return Effect.fail("spent")
      this.total += weight
      return self
    }
  }

  const meter = statefulStage({
    name: "meter",
    wraps: "admission",
    service: Context.Service<any, object>("test/Meter"),
    controls: "meter",
    callOptions: { weight: O.integer(1) },
    forCall: (own, { weight = own.weight }) => ({ ...own, weight }),
    definition: {
      stage: "meter",
      fields: { most: O.integer(1) },
      callFields: { weight: O.integer(1) },
      settle: (given) => ({ most: 100, ...given }),
      create: (name, settings) => new Meter("meter" as any, name, settings, undefined),
      methods: (engines) => ({ total: method(engines, "total", {}, (engine: Meter) => Effect.succeed(engine.total)) })
    }
  })

  const at = listed.findIndex(({ name }) => name === "timeout")
  return { order: listed.toSpliced(at, 0, label, meter) }
})

const toPromise: any = Resilience.toPromise

describe("a stage that is added between rateLimit and timeout", () => {
  it("runs in its place, and takes its call options", async () => {
    const client = toPromise({
      timeout: "1s",
      label: { text: "<" },
      rateLimit: { limit: 1, per: "1h" },
      fallback: () => "unlabelled"
    })
    expect(client.describe().stages.map(({ stage }) => stage)).toEqual(["fallback", "rateLimit", "label", "timeout"])
    expect(await client.execute(() => "a", { suffix: ">" })).toBe("<a>")
    expect(await client.execute(() => "b")).toBe("unlabelled")
    expect((await caught(client.execute(() => "c", { suffix: 1 }))).option).toBe("options.suffix")
  })

  it("runs in Effect, with listeners on, and once for each try", async () => {
    const policy: any = Resilience.standard({ retry: { backoff: { type: "immediate" } }, meter: true } as any)
    const events: Array<string> = []
    const call = policy(Effect.fail("down"), { weight: 2 }).pipe(Resilience.onEvent(({ _tag }) => events.push(_tag)))
    expect(await Effect.runPromise(Effect.flip(call))).toBe("down")
    expect(await Effect.runPromise(policy.meter.total())).toBe(8)
    expect(events.filter((tag) => tag === "AttemptEnded")).toHaveLength(4)
  })

  it("has controls and health, and keeps its state when reconfigured", async () => {
    const client = toPromise({ meter: { most: 3, weight: 3 } })
    await client.execute(() => 1)
    expect(await caught(client.execute(() => 1))).toBe("spent")
    expect(await client.health()).toMatchObject({
      status: "degraded",
      policies: [{ stages: { meter: { total: 3, options: { most: 3 } } } }]
    })
    await client.meter.reconfigure({ most: 10 })
    await client.execute(() => 1)
    expect([await client.meter.total(), (await client.health()).status]).toEqual([6, "ok"])
  })

  it("is read from configuration, merged over defaults, and in the JSON Schema", async () => {
    expect(Spec.fromEnv("APP", { APP_LABEL_TIMES_OVER: "3" }, { label: { text: "-" } } as any)).toEqual({
      label: { text: "-", timesOver: 3 }
    })
    expect(() => Spec.decode({ label: { txet: "-" } })).toThrow('Did you mean "text"?')
    expect(Object.keys((Spec.jsonSchema() as any).properties)).toEqual(expect.arrayContaining(["label", "meter"]))
    const clients = Resilience.namedClients(
      PoliciesConfig.decode({ defaults: { label: { text: "-" } }, policies: { a: { label: { timesOver: 2 } } } })
    )
    expect(await clients.get("a").execute(() => "a")).toBe("--a")
  })

  it("is available to the HTTP clients", async () => {
    const fetch: any = resilientFetch({ meter: true } as any, { fetch: async () => new Response() })
    await fetch("http://127.0.0.1/")
    expect(await fetch.meter.total()).toBe(1)
  })
})

it("the list goes from what wraps the call, through admission, to what is part of a try", () => {
  expect(order.map(({ wraps }) => wraps).join(" ")).toMatch(/^(call )+(admission )+(try ?)+$/)
})
