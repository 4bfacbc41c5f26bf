/** Runs a chain of three services, first with each hop on its own, and then with the deadline, the priority and "do not retry" carried along. */
import assert from "node:assert/strict"
import { setTimeout as sleep } from "node:timers/promises"
import { resilientFetch } from "effect-resilience/fetch"
import { limitMiddleware } from "effect-resilience/server"
import express, { type Request } from "express"
import { serve } from "./serve.ts"

const until = async (isSo: () => boolean | Promise<boolean>): Promise<void> => {
  while (!(await isSo())) await sleep(5)
}

/** A service that asks the next one for the same path. `own` is what it sets if the chain is joined. */
const relay = (next: string, isJoined: boolean, own: Parameters<typeof limitMiddleware<Request>>[0]) => {
  const limit = limitMiddleware<Request>({ bulkhead: { concurrency: 100 }, ...(isJoined && own) })
  const fetch = resilientFetch({
    retry: { retries: 2, backoff: { type: "immediate" } },
    // An open circuit would hide some of the tries.
    circuitBreaker: false,
    propagate: isJoined ? [next] : []
  })
  return serve(
    express().use(limit, async (request, response) => {
      const answer = await fetch(next + request.path, isJoined ? { signal: limit.signalOf(request) } : {}).catch(
        () => new Response(null, { status: 502 })
      )
      response.status(answer.status).send(await answer.text())
    })
  )
}

const run = async (isJoined: boolean) => {
  // The last service does one thing at a time.
  const limit = limitMiddleware<Request>({ bulkhead: { concurrency: 1, queue: 20 }, trust: isJoined })
  const started: Array<string> = []
  let letGo = (): void => {}
  const stock = await serve(
    express().use(limit, async ({ path }, response) => {
      started.push(path)
      if (path === "/hold") await new Promise<void>((resolve) => (letGo = resolve))
      response.sendStatus(path === "/broken" ? 502 : 200)
    })
  )
  const orders = await relay(stock.url, isJoined, { trust: true })
  const edge = await relay(orders.url, isJoined, {
    timeout: "2s",
    priority: ({ path }) => (path === "/checkout" ? "critical" : "normal")
  })

  const ask = (path: string, signal?: AbortSignal): Promise<unknown> =>
    fetch(edge.url + path, { signal: signal ?? null }).then((answer) => answer.text(), String)
  const holds = (running: number, queued: number): Promise<void> =>
    until(async () => {
      const state = await limit.bulkhead.state()
      return state.running === running && state.queued === queued
    })
  /** Gives the requests that the last service starts, if it is busy until `meanwhile` has ended. */
  const afterBusy = async (meanwhile: () => Promise<unknown>): Promise<Array<string>> => {
    const held = fetch(`${stock.url}/hold`)
    await until(() => started.includes("/hold"))
    started.length = 0
    await meanwhile()
    letGo()
    await (await held).text()
    await holds(0, 0)
    return started.splice(0)
  }

  const asked: Array<Promise<unknown>> = []
  const order = await afterBusy(async () => {
    for (const path of ["/browse", "/browse", "/browse", "/checkout"]) await holds(1, asked.push(ask(path)))
  })
  await Promise.all(asked)

  // These users wait for a little longer than the edge's timeout.
  const wasted = await afterBusy(async () => {
    await Promise.all([1, 2, 3].map(() => ask("/browse", AbortSignal.timeout(2200))))
    if (isJoined) await holds(1, 0)
  })

  await ask("/broken")
  for (const service of [edge, orders, stock]) service.close()
  return {
    "checkout's place in the queue": order.indexOf("/checkout") + 1,
    "work for users who have left": wasted.length,
    "tries for one failing request": started.length
  }
}

const [without, joined] = await Promise.all([run(false), run(true)])
console.table({ "each hop on its own": without, "carried along": joined })
assert.deepEqual(Object.values(without), [4, 3, 9])
assert.deepEqual(Object.values(joined), [1, 0, 3])
