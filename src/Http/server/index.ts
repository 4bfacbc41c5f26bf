export type { LimitSpec } from "./admission.ts"
export type { LimitControls } from "./controls.ts"
export { limitHandler } from "./fetchHandler.ts"
export { limitMiddleware, type NodeRequest, type NodeResponse } from "./nodeMiddleware.ts"
