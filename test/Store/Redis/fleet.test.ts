import { afterAll, beforeAll } from "vitest"
import { type SlowLink, slowLink } from "../../../scripts/slow-link.ts"
import { fleetTests } from "../fleet.ts"
import { withRedis } from "./topology.ts"

for (const [where, nodes, delayMs] of [
  ["one Redis", 1, 0],
  ["a cluster of three", 3, 0],
  ["one Redis behind a link of 10 ms", 1, 10]
] as const) {
  withRedis(`four processes on ${where}`, nodes, ({ everywhere, healthy, ports, servers }) => {
    let link: SlowLink | undefined
    beforeAll(async () => void (link = delayMs > 0 ? await slowLink(ports()[0], delayMs) : undefined))
    afterAll(() => link?.close())
    const outages = {
      paused: [
        () => servers.forEach((server) => server.signal("SIGSTOP")),
        () => servers.forEach((server) => server.signal("SIGCONT"))
      ],
      restarted: [
        () => Promise.all(servers.map((server) => server.kill())),
        () => Promise.all(servers.map((server) => server.start()))
      ],
      flushed: [undefined, () => Promise.all([everywhere("FLUSHALL"), everywhere("SCRIPT", "FLUSH")])]
    }
    fleetTests(
      ["node-redis", "ioredis", "node-redis", "ioredis"],
      () => (link ? [link.port] : ports()),
      outages,
      healthy
    )
  })
}
