export {
  type ClientTransform,
  hedgedClient,
  type HttpClientSpec,
  resilientClient,
  withRequestOptions
} from "./client/httpClient.ts"
export type { InterceptContext, RequestOptions } from "./client/preset.ts"
export type { Endpoint } from "./client/endpoints.ts"
export type { LimitSpec } from "./server/options.ts"
export { limitRequests } from "./server/effectMiddleware.ts"
