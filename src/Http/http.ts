export { type ClientTransform, hedgedClient, type HttpClientSpec, resilientClient } from "./client.ts"
export type { Endpoint } from "./endpoints.ts"
export type { LimitSpec } from "./gate.ts"
export { limitRequests } from "./middleware.ts"
