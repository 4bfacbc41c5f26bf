export { type ClientTransform, hedgedClient, type HttpClientSpec, resilientClient } from "./client/httpClient.ts"
export type { Endpoint } from "./client/endpoints.ts"
export type { LimitSpec } from "./server/admission.ts"
export { limitRequests } from "./server/effectMiddleware.ts"
