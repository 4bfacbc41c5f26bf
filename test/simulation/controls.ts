/** What an operator can do. Each name starts with the stage that it needs. */
type Control = (client: any, target: { key?: string | undefined }) => Promise<unknown>

export const CACHE_KEY = "x"

/** A control that gives a function holds something, and the simulation calls that function a little later. */
export const controls = {
  "circuitBreaker.open": (client, target) => client.circuitBreaker.open(target),
  "circuitBreaker.reset": (client, target) => client.circuitBreaker.reset(target),
  "circuitBreaker.isolate": (client, target) => client.circuitBreaker.isolate(target),
  "circuitBreaker.state": (client, target) => client.circuitBreaker.state(target),
  "bulkhead.acquire": (client, target) => client.bulkhead.acquire(target),
  "bulkhead.reset": (client, target) => client.bulkhead.reset(target),
  "bulkhead.state": (client, target) => client.bulkhead.state(target),
  "rateLimit.state": (client, target) => client.rateLimiter.state(target),
  "rateLimit.pause": (client, target) => client.rateLimiter.pause(50, target),
  "rateLimit.reset": (client, target) => client.rateLimiter.reset(target),
  "throttle.reset": (client, target) => client.throttle.reset(target),
  "cache.invalidate": (client) => client.cache.invalidate({ key: CACHE_KEY }),
  "cache.set": (client) => client.cache.set({ kind: "set" }, { key: CACHE_KEY })
} satisfies Record<string, Control>
