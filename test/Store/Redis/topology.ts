import { afterAll, beforeAll, describe, expect, it } from "vitest"
import { hasRedis, howToGetRedis, type RedisServer, startRedis } from "../../../scripts/redis-server.ts"
import { eventually } from "../../support/index.ts"
import { command } from "./support.ts"

/** A suite with its own Redis: one server, or a cluster of three. */
export const withRedis = (title, nodes, body) => {
  if (!hasRedis) {
    const message = `The Redis tests need the redis-server binary. ${howToGetRedis}`
    process.stderr.write(`\nSKIPPED "${title}". ${message}\n`)
    return it.skipIf(process.env.CI !== "true")(title, () => expect.fail(message))
  }
  describe(title, () => {
    const servers: Array<RedisServer> = []
    const ports = () => servers.map(({ port }) => port)
    const everywhere = (...args) => Promise.all(ports().map((port) => command(port, ...args)))
    const healthy = () =>
      nodes === 1
        ? undefined
        : eventually(
            async () =>
              expect(
                (await everywhere("CLUSTER", "INFO")).filter((info) => /state:ok[^]*known_nodes:3/.test(info))
              ).toHaveLength(3),
            40_000
          )
    beforeAll(async () => {
      for (let node = 0; node < nodes; node++) servers.push(await startRedis(nodes > 1))
      for (const [node, { port }] of nodes > 1 ? servers.entries() : []) {
        await command(
          port,
          "CLUSTER",
          "ADDSLOTSRANGE",
          Math.floor((node * 16_384) / 3),
          Math.floor(((node + 1) * 16_384) / 3) - 1
        )
        await command(port, "CLUSTER", "MEET", "127.0.0.1", servers[0]!.port, servers[0]!.busPort)
      }
      await healthy()
    })
    afterAll(() => Promise.all(servers.map((server) => server.stop())))
    body({ servers, ports, everywhere, healthy })
  })
}
