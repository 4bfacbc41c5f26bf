import "reflect-metadata"
import { applyDecorators, Controller, Get, Header, HttpCode, Module, Param, UseGuards } from "@nestjs/common"
import { NestFactory } from "@nestjs/core"
import { promisify } from "node:util"
import { expect, it, onTestFinished } from "vitest"
import { Resilience } from "../../../src/index.ts"

const permutations = (items) =>
  items.length === 0
    ? [[]]
    : items.flatMap((item, index) => permutations(items.toSpliced(index, 1)).map((rest) => [item, ...rest]))

it("in NestJS, a method keeps its route, guard, status and parameters in every order of its decorators", async () => {
  const client = Resilience.toPromise({ retry: { backoff: { type: "immediate" } } })
  const guard = { canActivate: (context) => context.switchToHttp().getRequest().headers.pass === "yes" }
  const decorators = {
    route: (path) => Get(`${path}/:id`),
    guard: () => UseGuards(guard),
    extras: () => applyDecorators(HttpCode(203), Header("x-kept", "yes")),
    ours: () => client.decorate()
  }

  class Routes {}
  const paths = permutations(Object.keys(decorators)).flatMap((order) =>
    ["stacked", "combined"].map((form) => {
      const path = [form, ...order].join("-")
      let tries = 0
      const value = async (id) => (++tries === 1 ? Promise.reject(new Error("blip")) : `user ${id}`)
      Object.defineProperty(Routes.prototype, path, { value, configurable: true, writable: true })
      Param("id")(Routes.prototype, path, 0)
      const list = order.map((name) => decorators[name](path))
      // What TypeScript emits for a decorated method.
      const descriptor = Object.getOwnPropertyDescriptor(Routes.prototype, path)
      const decorated = Reflect.decorate(
        form === "stacked" ? list : [applyDecorators(...list)],
        Routes.prototype,
        path,
        descriptor
      )
      Object.defineProperty(Routes.prototype, path, decorated)
      return path
    })
  )
  Controller()(Routes)
  class App {}
  Module({ controllers: [Routes] })(App)
  const app = await NestFactory.create(App, { logger: false })
  onTestFinished(() => app.close())
  await app.listen(0, "127.0.0.1")

  expect(paths).toHaveLength(48)
  for (const path of paths) {
    const url = `${await app.getUrl()}/${path}/7`
    const [denied, allowed] = [await fetch(url), await fetch(url, { headers: { pass: "yes" } })]
    expect([denied.status, allowed.status, allowed.headers.get("x-kept"), await allowed.text()], path).toEqual([
      403,
      203,
      "yes",
      "user 7"
    ])
  }
})

it("every wrapper keeps a function's properties and metadata, but not a way around the policy", async () => {
  const client: any = Resilience.toPromise({ fallback: "protected" })
  const original = Object.assign((done) => done(new Error("down")), {
    role: "admin",
    [promisify.custom]: async () => "bare"
  })
  Reflect.defineMetadata("scope", "read", original)
  for (const wrapped of [
    client.wrap(original),
    client.wrapCallback(original),
    client.decorate()(original, { kind: "method" })
  ])
    expect([wrapped.role, wrapped.length, Reflect.getMetadata("scope", wrapped)]).toEqual(["admin", 1, "read"])
  expect(await promisify(client.wrapCallback(original))()).toBe("protected")
})
