import { runInThisContext } from "node:vm"
import { describe, expect, it } from "@effect/vitest"
import { transformSync } from "esbuild"
import { Resilience } from "../../../src/index.ts"
import { boom, caught } from "../../support/index.ts"

const backoff = { type: "immediate" } as const

describe("wrap", () => {
  it("keeps the arguments, this and the name, and takes call options from the arguments", async () => {
    const client = Resilience.toPromise({ rateLimit: { limit: 1, per: "1h" } })
    const object = {
      base: 10,
      add: client.wrap(
        function add(this: any, n: number) {
          return this.base + n
        },
        (n) => ({ key: String(n) })
      )
    }
    expect([await object.add(1), await object.add(2), object.add.name, (await caught(object.add(1))).key]).toEqual([
      11,
      12,
      "add",
      "1"
    ])
  })

  it("never takes different arguments, functions or receivers for the same", async () => {
    const client = Resilience.toPromise({ cache: { ttl: "1h" } })
    let runs = 0
    const [f, g] = [
      client.wrap((..._args: Array<unknown>) => ++runs),
      client.wrap((..._args: Array<unknown>) => ++runs)
    ]
    const make = () => [
      [],
      [undefined],
      [null],
      [1],
      ["1"],
      [1n],
      [0],
      [-0],
      [NaN],
      ["a,b"],
      ["a", "b"],
      [["a", "b"]],
      [{}],
      [{ a: undefined }],
      [{ a: 1, b: 2 }],
      [{ b: 2, a: 1 }],
      [new Date(0)],
      [new Date(0).toJSON()],
      [new Map([[1, 2]])],
      [new Set([[1, 2]])],
      [new Uint8Array([1])],
      [Buffer.from([1])],
      [new URL("http://a/")],
      [/a/],
      [/a/i]
    ]
    for (const args of [...make(), ...make()]) await f(...args)
    expect(runs).toBe(make().length)
    await Promise.all([g(), f.call({}), f.call({})])
    expect(runs).toBe(make().length + 3)
    const cyclic: any = {}
    cyclic.self = cyclic
    for (const opaque of [new (class Secret {})(), () => 1, Symbol("s"), cyclic, { [Symbol("s")]: 1 }])
      expect((await caught(f(opaque))).message).toContain("cacheKey")
  })

  it("wrapCallback retries a Node-style function and answers through a callback", async () => {
    let tries = 0
    const wrapped = Resilience.toPromise({ retry: { backoff } }).wrapCallback((n: number, done: any) =>
      done(++tries < 3 || n < 0 ? boom : null, n * 2)
    )
    const run = (n) => new Promise((resolve) => wrapped(n, (...args) => resolve(args)))
    expect([await run(4), await run(-1)]).toEqual([[null, 8], [boom]])
  })

  it.each([false, true])(
    "decorates instance and static methods; experimentalDecorators: %s",
    async (experimentalDecorators) => {
      const source = `class Api {
      tries = 0; static tries = 0
      @client.decorate() async get(n) { if (++this.tries < 2) throw new Error("once"); return n + this.tries }
      @client.decorate() static async list() { if (++this.tries < 3) throw new Error("twice"); return this.tries }
    }`
      const { code } = transformSync(source, {
        loader: "ts",
        target: "es2022",
        tsconfigRaw: { compilerOptions: { experimentalDecorators } }
      })
      const Api = runInThisContext(`(client) => { ${code}; return Api }`)(Resilience.toPromise({ retry: { backoff } }))
      expect([await new Api().get(10), await Api.list()]).toEqual([12, 3])
    }
  )
})
