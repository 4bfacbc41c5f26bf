/** Keeps this process off the network: `fetch` answers by itself, and opening a connection ends the process. */
import { Socket } from "node:net"

globalThis.fetch = async () => Response.json({ id: "7", name: "Ada" })

// A throw would not do, since a client may catch it and try again.
Socket.prototype.connect = () => {
  console.error('A block tried to open a connection. If it must, start it with a line such as "// Needs a server."')
  process.exit(1)
}
