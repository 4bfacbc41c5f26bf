import { it } from "vitest"
import { clientOf } from "../stores.ts"
import { withRedis } from "../topology.ts"
import { expectAlike } from "./differential.ts"

withRedis("Redis and the memory store", 1, ({ ports }) =>
  it.each([...Array(16).keys()])("decide alike, with seed %i", async (seed) =>
    expectAlike(await clientOf("ioredis", ports()), seed, 250)
  )
)
