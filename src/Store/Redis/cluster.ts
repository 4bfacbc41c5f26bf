/** Which node of a cluster has a key, by the client's own map of slots. */

/** ioredis lists a slot's addresses, master first. node-redis has a shard. */
type ClusterSlot = ReadonlyArray<string> | { readonly master?: { readonly address?: string } }

export const isCluster = (given: object | undefined): boolean =>
  given !== undefined && ((given as { readonly isCluster?: boolean }).isCluster === true || "masters" in given)

/** CRC-16/XMODEM of what is between the braces, as the cluster specification has it. Our keys are ASCII. */
export const slotOf = (key: string): number => {
  let crc = 0
  for (let index = key.indexOf("{") + 1, end = key.indexOf("}"); index < end; index++) {
    crc ^= key.charCodeAt(index) << 8
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff
  }
  return crc % 16_384
}

/** Gives a key's node by its address, or "" where that is not known. */
export const nodeFinder = (given: object | undefined): ((key: string) => string) => {
  if (!isCluster(given)) return () => ""
  return (key) => {
    const slot = (given as { readonly slots?: ReadonlyArray<ClusterSlot | undefined> }).slots?.[slotOf(key)]
    return (slot === undefined || "master" in slot ? slot?.master?.address : (slot as ReadonlyArray<string>)[0]) ?? ""
  }
}
