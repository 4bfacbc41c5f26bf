import { once } from "node:events"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"

export interface SlowLink {
  readonly port: number
  /** While it is set, replies are thrown away. */
  isMute: boolean
  /** Drops every connection. */
  cut(): void
  close(): void
}

/** A proxy on loopback to another loopback port, which adds `delayMs` to each round trip. */
export const slowLink = async (to: number, delayMs: number): Promise<SlowLink> => {
  const sockets = new Set<Socket>()
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port: to, host: "127.0.0.1", noDelay: true })
    near.pipe(far)
    far.on(
      "data",
      (data) => link.isMute || (delayMs === 0 ? near.write(data) : setTimeout(() => near.write(data), delayMs))
    )
    for (const [one, other] of [
      [near, far],
      [far, near]
    ] as const) {
      sockets.add(one)
      one.on("error", () => {}).on("close", () => (sockets.delete(one), other.destroy()))
    }
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  const cut = (): void => sockets.forEach((socket) => socket.destroy())
  const link: SlowLink = {
    port: (server.address() as AddressInfo).port,
    isMute: false,
    cut,
    close: () => (cut(), void server.close())
  }
  return link
}
