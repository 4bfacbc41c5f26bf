import { Layer, Logger, References } from "effect"
import { onTestFinished } from "vitest"
import { adminHandler } from "../../src/Admin/index.ts"
import { Resilience } from "../../src/index.ts"

/** No request is sent to it. */
export const ADMIN = "http://127.0.0.1:3000/admin"
export const JSON_TYPE = { "content-type": "application/json" }

export const posting = (body, headers = {}) => ({
  method: "POST",
  headers: { ...JSON_TYPE, ...headers },
  body: typeof body === "string" ? body : JSON.stringify(body)
})

export const operate = (policies, authorize: any = () => true) => {
  const handler = adminHandler(policies, { authorize })
  const send = (init?, url = ADMIN) => handler(new Request(url, init))
  const report = async (headers = {}) => (await send({ headers })).json()
  return {
    send,
    report,
    forPage: () => report({ "x-resilience-page": "1" }),
    stages: async (name) => (await report()).policies.find((policy) => policy.name === name).stages,
    post: async (body, headers?) => {
      const response = await send(posting(body, headers))
      return { status: response.status, ...(await response.json()) }
    }
  }
}

/** A logger that keeps the annotations of the operator's changes. */
export const logging = () => {
  const lines: Array<any> = []
  const logger = Logger.make(({ fiber, message }) => {
    if (String(message).includes("operator")) lines.push(fiber.getRef(References.CurrentLogAnnotations))
  })
  return { lines, layer: Logger.layer([logger]) }
}

export const clientOf = (spec, { layer = Layer.empty, ...options }: any = {}) => {
  const log = logging()
  const client: any = Resilience.toPromise(spec, { ...options, layer: Layer.merge(log.layer, layer) })
  onTestFinished(() => client.dispose())
  return { client, lines: log.lines, admin: operate([client]) }
}

/** "ok", or the name of the error. */
export const call = (client, key?, error?) =>
  client.execute(() => (error ? Promise.reject(error) : "ok"), { key }).catch((thrown) => thrown.name)

export const changed = (...changes) => ({
  status: 200,
  changes: changes.map(([option, from, to]) => ({ option, from, to }))
})

export const opened = changed(["circuitBreaker.state", "Closed", "Open"])
export const closed = changed(["circuitBreaker.state", "Open", "Closed"])
export const refused = (error) => ({ status: 400, error })
