/** Keeps this thread on loopback. `fetch`, `node:http`, TLS and the database clients all connect through `Socket`. */
import dns from "node:dns"
import { syncBuiltinESMExports } from "node:module"
import { Socket } from "node:net"

const allow = (host: unknown): void => {
  if (typeof host !== "string" || !/^(?:localhost|::1|127(?:\.\d{1,3}){3})$/.test(host))
    throw new Error(`A mutation run may reach only loopback, and not ${String(host)}`)
}

/** `connect` takes options, a port and a host, or a socket's path. Node's own calls put the arguments in an array. */
const hostOf = (args: ReadonlyArray<unknown>): unknown => {
  const [first, second] = args.flat()
  if (typeof first === "number") return typeof second === "string" ? second : "localhost"
  const { host, path } = (typeof first === "object" ? first : { path: first }) as { host?: string; path?: unknown }
  return path ? { path } : host || "localhost"
}

const guard = (owner: object, name: string, destinationOf: (args: ReadonlyArray<unknown>) => unknown): void =>
  void Reflect.set(
    owner,
    name,
    new Proxy(Reflect.get(owner, name) as () => unknown, {
      apply: (method, self, args) => (allow(destinationOf(args)), Reflect.apply(method, self, args))
    })
  )

guard(Socket.prototype, "connect", hostOf)
guard(dns, "lookup", ([host]) => host)
guard(dns.promises, "lookup", ([host]) => host)
syncBuiltinESMExports()
