import { Cluster, Redis } from "ioredis"
import { createClient, createCluster } from "redis"

const host = "127.0.0.1"
const ignore = () => {}

/** A connected client of either library. More than one port means a cluster. */
export const connect = async (library, ports) => {
  if (library === "ioredis") {
    const options = { lazyConnect: true, retryStrategy: () => 50 }
    const client =
      ports.length > 1
        ? new Cluster(
            ports.map((port) => ({ host, port })),
            { lazyConnect: true, clusterRetryStrategy: () => 50 }
          )
        : new Redis(ports[0], host, options)
    await client.on("error", ignore).connect()
    return { client: client as any, close: () => client.disconnect() }
  }
  const reconnectStrategy = () => 50
  const client: any =
    ports.length > 1
      ? createCluster({
          rootNodes: ports.map((port) => ({ socket: { host, port } })),
          defaults: { socket: { reconnectStrategy } }
        })
      : createClient({ socket: { host, port: ports[0], reconnectStrategy } })
  await client.on("error", ignore).connect()
  return { client, close: () => client.destroy() }
}

/** Sends one command to one server. */
export const command = async (port, ...args): Promise<any> => {
  const client = new Redis(port, host)
  try {
    return await client.call(args[0], ...args.slice(1))
  } finally {
    client.disconnect()
  }
}
