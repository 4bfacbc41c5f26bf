import { bulkheadStage } from "./bulkhead.ts"
import { cacheStage } from "./cache.ts"
import { chaosStage } from "./chaos.ts"
import { circuitBreakerStage } from "./circuitBreaker.ts"
import { fallbackStage } from "./fallback.ts"
import { hedgeStage } from "./hedge/index.ts"
import { lockStage } from "./lock.ts"
import { rateLimitStage } from "./rateLimit.ts"
import { retryStage } from "./retry/index.ts"
import { singleFlightStage } from "./singleFlight.ts"
import { throttleStage } from "./throttle.ts"
import { timeoutStage, totalTimeoutStage } from "./timeout.ts"

/** Every stage of a spec, outermost first. This is the only list of them. */
export const order = [
  fallbackStage,
  cacheStage,
  singleFlightStage,
  lockStage,
  totalTimeoutStage,
  retryStage,
  hedgeStage,
  throttleStage,
  circuitBreakerStage,
  bulkheadStage,
  rateLimitStage,
  timeoutStage,
  chaosStage
] as const
