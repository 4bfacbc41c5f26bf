import { Context, Effect, Exit, Layer, Scope } from "effect"
import { onTestFinished } from "vitest"
import { slowLink } from "../../../scripts/slow-link.ts"
import { Resilience, Store } from "../../../src/index.ts"
import { RedisStoreLayer } from "../../../src/Store/Redis/index.ts"
import { connect } from "./support.ts"

export const libraries = ["node-redis", "ioredis"]

export const clientOf = async (library, ports) => {
  const { client, close } = await connect(library, ports)
  onTestFinished(close)
  return client
}

export const linkOf = async (port, delayMs = 0) => {
  const link = await slowLink(port, delayMs)
  onTestFinished(() => link.close())
  return link
}

export const layerOf = (client, options = {}) => RedisStoreLayer({ client, commandTimeout: "10s", ...options })

/** A layer's store, with operations that give promises. */
export const storeOf = async (layer): Promise<any> => {
  const scope = Scope.makeUnsafe()
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  const context: any = await Effect.runPromise(Layer.buildWithScope(layer, scope) as any)
  const store: any = Context.get(context, Store)
  const operations = Object.keys(store).map((key) => [key, (...args) => Effect.runPromise(store[key](...args))])
  return { ...Object.fromEntries(operations), watchCircuits: store.watchCircuits }
}

/** A policy, with the tags of its store's events. */
export const policyOf = (spec, layer) => {
  const events: Array<string> = []
  const policy: any = Resilience.toPromise(spec, {
    layer,
    onEvent: ({ _tag }) => _tag.startsWith("Store") && events.push(_tag)
  })
  onTestFinished(policy.dispose)
  return { policy, events }
}

const PRELUDE = `
local micros, real = table.remove(ARGV), redis
local redis = { pcall = real.pcall, call = function(name, ...)
  if name == 'TIME' then return { '0', micros } end
  if name == 'PEXPIRE' then return 1 end
  if name == 'SET' then return real.call(name, select(1, ...), (select(2, ...))) end
  return real.call(name, ...)
end }
`

/** Wraps an ioredis client so that the scripts read the time from `millis`, and no key expires. */
export const onClock = (client, millis: () => number) => ({
  evalsha: () => Promise.reject(new Error("NOSCRIPT")),
  eval: (script, ...args) => client.eval(PRELUDE + script, ...args, String(Math.round(millis() * 1000)))
})
