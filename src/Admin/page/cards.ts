/** The page's script, part 3: a card for each policy, with a row for each stage. */
export const cards = `
const ONLY_HERE = "This changes the one process that answers, until it restarts."
const FLEET = "The circuit is shared, so this holds for the whole fleet."
const STATES = { Closed: "closed", Open: "open", HalfOpen: "half-open", Isolated: "isolated" }
const REASONS = {
  consecutiveFailures: "failures in a row", failureRate: "failure rate", failureCount: "number of failures",
  timeoutCount: "number of timeouts", slowCallRate: "slow calls", probeFailed: "a probe failed",
  probeTimeout: "a probe timed out", manual: "opened by hand", restored: "from a snapshot"
}

const notClosed = ({ states }) => states.Open + states.HalfOpen + states.Isolated

// 2 is trouble, 1 is worth a look, and 0 is well.
const verdictOn = ({ stages, traffic }) => {
  if (Object.values(stages).some((stage) => stage.storeError)) return [2, "store failing"]
  if (stages.circuitBreaker && notClosed(stages.circuitBreaker) > 0) return [2, "circuit not closed"]
  if (stages.balance?.ejected > 0) return [2, "key ejected"]
  if ((traffic?.successRate ?? 1) < 0.95) return [1, "calls failing"]
  if (traffic && traffic.fallbacks > 0.05 * traffic.calls.success) return [1, "falling back"]
  if (stages.circuitBreaker?.options.mode === "observe") return [1, "only observing"]
  return [0, "ok"]
}

const button = (text, about, request) =>
  h("button", { type: "button", "data-id": about, "aria-label": text + " " + about, onclick: () => ask(request) }, text)

const row = (label, text, { options, storeError }, ...buttons) => [
  h("div", { class: "row" },
    h("span", { class: "text" }, h("b", {}, label), " ", text, " ", options?.shared && h("span", { class: "tag" }, "fleet")),
    buttons.length > 0 && h("span", { class: "actions" }, buttons)),
  storeError && h("p", { class: "row bad" }, storeError)
]

const changer = (policy, what, value, changesWith) =>
  button("Change", what + " of " + policy, {
    question: "Change the " + what + " of " + policy + "?",
    scope: "It is " + value + " now. " + ONLY_HERE,
    fields: [{ name: "value", label: "New " + what, value }],
    body: (typed) => ({ policy, action: "reconfigure", changes: changesWith(typed.value) })
  })

const circuitRow = (policy, scope, isAmongKeys, { key, lastFailure, reason, retryAfterMs, since, state }) => {
  const left = retryAfterMs === undefined ? "" : retryAfterMs === "Infinity" ? ", until it is reset" : ", " + duration(Math.ceil(retryAfterMs / 1e3) * 1e3) + " left"
  const name = policy + (key ? " for " + key : "")
  return h("li", { class: "row", "data-id": key },
    h("span", { class: "text" },
      key ? [h("code", {}, key), " "] : isAmongKeys && "With no key: ",
      h("b", { class: "bad" }, STATES[state] + left),
      h("div", { class: "soft" }, "Since " + new Date(since).toLocaleTimeString() + (reason ? ": " + (REASONS[reason] ?? reason) : "")),
      lastFailure && h("div", {}, h("code", {}, lastFailure))),
    state !== "Isolated" && button("Reset", "the circuit of " + name, {
      question: "Close the circuit of " + name + "?",
      scope: "Calls go to the dependency again at once. " + scope,
      body: () => ({ policy, action: "reset", key })
    }))
}

const breakerRows = (policy, stage) => {
  const { circuits, options, states } = stage
  const [scope, listed] = [options.shared ? FLEET : "This holds for the one process that answers.", circuits.filter(({ state }) => state !== "Closed")]
  const isObserving = options.mode === "observe"
  const counts = Object.entries(states).filter(([, number]) => number > 0).map(([state, number]) => count(number) + " " + STATES[state])
  return [
    row("Breaker", (counts.join(", ") || "closed") + (isObserving ? "; observing, so it refuses nothing" : ""), stage,
      button("Open", "a circuit of " + policy, {
        question: "Open the circuit of " + policy + "?",
        scope: (isObserving ? "The breaker is observing, so calls still go through. " : "Calls fail at once while it is open. ") + scope,
        fields: [{ name: "openFor", label: "For how long", value: "5 min" }, { name: "key", label: "Key, or origin such as https://example.com (empty for all)", value: "" }],
        body: ({ key, openFor }) => ({ policy, action: "open", openFor, key: key || undefined })
      }),
      notClosed(stage) > 1 && button("Reset all", "circuits of " + policy, {
        question: "Close all circuits of " + policy + "?",
        scope: "Calls go to the dependency again at once. " + scope,
        body: () => ({ policy, action: "reset" })
      }),
      button(isObserving ? "Enforce" : "Observe", "the breaker of " + policy, {
        question: (isObserving ? "Enforce the breaker of " : "Only observe with the breaker of ") + policy + "?",
        scope: (isObserving ? "An open circuit refuses calls again. " : "The breaker goes on counting, and refuses no call. ") + ONLY_HERE,
        body: () => ({ policy, action: isObserving ? "enforce" : "observe" })
      })),
    h("ul", {},
      listed.map((circuit) => circuitRow(policy, scope, stage.keys > 1, circuit)),
      notClosed(stage) > listed.length && h("li", { class: "row soft" }, "and " + count(notClosed(stage) - listed.length) + " more"))
  ]
}

// A burst that only follows the limit goes on following it.
const ruleOf = ({ burst, ...rule }) => (burst === rule.limit ? rule : { ...rule, burst })

const limiterRows = (policy, stage) =>
  stage.options.limits.map(({ limit, per, unit = "calls" }, index, all) =>
    row("Rate limit", count(limit) + " " + unit + " in " + duration(per) + (index === 0 ? "; " + count(stage.queued) + " waiting" : ""), stage,
      changer(policy, "limit in " + duration(per), limit, (value) => {
        const limits = all.map((rule, at) => (at === index ? { ...ruleOf(rule), limit: value } : ruleOf(rule)))
        return { rateLimit: limits.length === 1 ? limits[0] : { limits } }
      })))

const timeoutRows = (name, label) => (policy, stage) =>
  row(label, duration(stage.options.duration), stage,
    changer(policy, label.toLowerCase(), stage.options.duration === "Infinity" ? "Infinity" : stage.options.duration + " ms", (value) => ({ [name]: value })))

const stageRows = {
  layer: (_, stage) => row("Unavailable", "", stage),
  circuitBreaker: breakerRows,
  balance: (_, stage) => [
    row("Routing", count(stage.ejected) + " of " + plural(stage.keys, "key") + " ejected", stage),
    h("ul", {}, stage.ejectedKeys.map(({ key, reason }) => h("li", { class: "row" }, h("code", {}, key), h("b", { class: "bad" }, reason))))
  ],
  bulkhead: (policy, stage) => {
    const isAdaptive = stage.options.concurrency === "adaptive"
    const option = isAdaptive ? "maxConcurrency" : "concurrency"
    const limit = isAdaptive ? "adaptive limit " + count(stage.limit) : "limit " + count(stage.options.concurrency) + (stage.keys > 1 ? " for each key" : "")
    return row("Bulkhead", count(stage.running) + " running, " + count(stage.queued) + " queued; " + limit, stage,
      changer(policy, isAdaptive ? "highest concurrency" : "concurrency", stage.options[option], (value) => ({ bulkhead: { [option]: value } })))
  },
  rateLimit: limiterRows,
  throttle: (_, stage) => row("Throttle", stage.keys > 1 ? plural(stage.keys, "key") : Math.round(100 * stage.rejectionRate) + "% held back", stage),
  lock: (_, stage) => row("Lock", plural(stage.keys, "key") + " in use, " + count(stage.queued) + " waiting", stage),
  cache: (_, stage) => row("Cache", count(stage.size) + " kept here, " + count(stage.running) + " loading", stage),
  retry: (policy, stage, traffic) =>
    row("Retry", "up to " + count(stage.options.retries) + (traffic ? "; " + count(traffic.retries) + " in the last minute" : ""), stage,
      changer(policy, "number of retries", stage.options.retries, (retries) => ({ retry: { retries } }))),
  timeout: timeoutRows("timeout", "Timeout"),
  totalTimeout: timeoutRows("totalTimeout", "Total timeout"),
  fallback: (_, stage, traffic) => row("Fallback", traffic ? "used " + plural(traffic.fallbacks, "time") + " in the last minute" : "", stage)
}

const cardOf = (policy) => {
  const { name, stages, traffic } = policy
  const [level, words] = verdictOn(policy)
  const tone = ["good", "warn", "bad"][level]
  const others = Object.keys(stages).filter((stage) => !(stage in stageRows))
  return h("section", { tabindex: "-1", class: tone, "aria-label": name },
    h("div", { class: "head" }, h("h2", {}, name), h("span", { class: "tag " + tone }, words)),
    chartsOf(policy),
    Object.entries(stageRows).map(([stage, rowsOf]) => stages[stage] && h("div", { "data-id": stage }, rowsOf(name, stages[stage], traffic))),
    others.length > 0 && row("Also", others.join(", "), {}))
}
`
