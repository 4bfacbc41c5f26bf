/** The reasons that each error can give. */
export const reasons = {
  CircuitOpenError: ["open", "half-open", "isolated", "recovering", "too-many-keys"],
  BulkheadFullError: ["full", "max-wait", "deadline", "shed", "too-many-keys"],
  RateLimitError: ["limit", "paused", "queue-full", "deadline", "cost-too-high", "too-many-keys"],
  ThrottledError: ["throttled", "too-many-keys"],
  LockError: ["held", "queue-full", "deadline", "lease-lost", "store-failed", "too-many-keys"],
  StoreError: ["timeout", "unavailable", "failed"]
} as const
