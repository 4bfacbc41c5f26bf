import { once } from "node:events"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"

export interface SlowLink {
  readonly port: number
  /** The port that new connections lead to. Open ones stay where they are. */
  to: number
  /** It may be changed at any time: replies keep their order. */
  delayMs: number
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
    const far = connect({ port: link.to, host: "127.0.0.1", noDelay: true })
    near.pipe(far)
    const delayed: Array<Buffer> = []
    far.on("data", (data: Buffer) => {
      if (link.isMute) return
      if (link.delayMs === 0 && delayed.length === 0) return void near.write(data)
      delayed.push(data)
      setTimeout(() => near.write(delayed.shift()!), link.delayMs)
    })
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
    to,
    delayMs,
    isMute: false,
    cut,
    close: () => (cut(), void server.close())
  }
  return link
}
