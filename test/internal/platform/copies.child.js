/** Loads the ES modules and the CommonJS build in the order given, and prints what each makes of the other. */
import { createRequire } from "node:module"

const require = createRequire(import.meta.url)
const loaders = {
  esm: async () => ({
    ...(await import("../../../dist/index.js")),
    ...(await import("../../../dist/Telemetry/prometheus.js"))
  }),
  node: async () => ({
    ...(await import("../../../dist/node/index.js")),
    ...(await import("../../../dist/node/prometheus.js"))
  }),
  cjs: () => ({ ...require("../../../dist/cjs/index.cjs"), ...require("../../../dist/cjs/prometheus.cjs") })
}

const caught = (call) =>
  Promise.resolve()
    .then(call)
    .catch((error) => error)
const fail = () => Promise.reject(new Error("boom"))

const copies = []
for (const name of process.argv.slice(2)) {
  const copy = await loaders[name]()
  // The first has metrics before the second is loaded.
  const client = copy.Resilience.toPromise(
    { name, circuitBreaker: { consecutiveFailures: 1 } },
    { telemetry: { metrics: true } }
  )
  await caught(() => client.execute(fail))
  await copy.Resilience.toPromise({ name: "both" }, { telemetry: { metrics: true } }).execute(() => 1)
  copies.push({ ...copy, client })
}

const errorsOf = async ({ client, Resilience, ...copy }) => {
  const disposed = Resilience.toPromise({})
  await disposed.dispose()
  const retry = { retries: 1, backoff: { type: "immediate" }, collectErrors: true }
  return {
    BulkheadFullError: new copy.BulkheadFullError({ policy: "p", reason: "full" }),
    CircuitOpenError: await caught(() => client.execute(fail)),
    DisposedError: await caught(() => disposed.execute(fail)),
    InvalidOptionsError: await caught(() => Resilience.toPromise({ timeout: "soon" })),
    LockError: new copy.LockError({ policy: "p", reason: "held" }),
    RateLimitError: new copy.RateLimitError({ policy: "p", reason: "limit" }),
    RetryError: await caught(() => Resilience.toPromise({ retry }).execute(fail)),
    StoreError: new copy.StoreError({ reason: "failed", message: "down" }),
    ThrottledError: new copy.ThrottledError({ policy: "p", reason: "throttled" }),
    TimeoutError: await caught(() => Resilience.toPromise({ timeout: 1 }).execute(() => new Promise(() => {})))
  }
}

const reports = []
for (const [own, other] of [copies, copies.toReversed()]) {
  const classes = Object.keys(own).filter((name) => name.endsWith("Error"))
  const classesOf = (error) => classes.filter((name) => error instanceof own[name])
  const errors = await errorsOf(other)
  class Special extends other.CircuitOpenError {}
  const special = new Special({ policy: "p", reason: "open" })
  const chaotic = other.Resilience.toPromise({ name: "c", chaos: { result: "chaos" } })
  const chaos = []
  for (const [action, name] of [["enable", "c"], ["disable"], ["enable"], ["reset"]]) {
    own.Chaos[action](name)
    chaos.push(await chaotic.execute(() => "calm"))
  }
  reports.push({
    isCopy: own.CircuitOpenError !== other.CircuitOpenError,
    errors: Object.fromEntries(classes.map((name) => [name, classesOf(errors[name])])),
    strangers: [null, "text", new Error("boom"), { _tag: "CircuitOpenError" }].flatMap(classesOf),
    subclass: [classesOf(special), special instanceof Special, errors.CircuitOpenError instanceof Special],
    chaos
  })
}
console.log(JSON.stringify({ reports, texts: copies.map((copy) => copy.prometheusText()) }))
