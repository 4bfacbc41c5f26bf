/** The page's script, part 2: a policy's traffic in the last minute, above bars for the last five. */
export const charts = `
const bars = (values, most, tone) =>
  h("path", {
    class: tone,
    d: values.map((value, at) => (value > 0 ? "M" + at + " 30h.8v-" + Math.max(1, (30 * value) / most).toFixed(1) + "h-.8z" : "")).join("")
  })

const chart = (figure, caption, label, paths) =>
  h("figure", {},
    h("b", {}, figure),
    h("figcaption", {}, caption),
    h("svg", { viewBox: "0 0 60 30", preserveAspectRatio: "none", role: "img", "aria-label": label + " in the last five minutes" }, paths),
    h("small", { class: "soft", "aria-hidden": "true" }, label))

const chartsOf = ({ history = [], traffic }) => {
  if (!traffic) return h("p", { class: "soft row" }, history.length > 0 ? "No calls have been counted yet" : "Traffic needs a TelemetryLayer, given with the program's Context")
  const { calls, fallbacks, latencyMs, successRate } = traffic
  const [all, failed] = [history.map((step) => step.calls), history.map((step) => step.failed)]
  const means = history.map((step) => (step.timed > 0 ? step.ms / step.timed : 0))
  const served = history.map((step) => (step.calls > 0 ? 1 - step.failed / step.calls : 0))
  return h("div", { class: "charts" },
    chart(count(Object.values(calls).reduce((sum, each) => sum + each)), "calls a minute", "Calls, failures", [
      bars(all, Math.max(...all), ""),
      bars(failed, Math.max(...all), "bad")
    ]),
    chart(successRate === null ? "-" : Math.floor(1000 * successRate) / 10 + "%", "ok; " + (fallbacks > 0 ? count(fallbacks) + " by fallback" : count(calls.rejected) + " refused"), "Success rate", [
      bars(all.map((each) => Math.min(1, each)), 1, "bad"),
      bars(served, 1, "good")
    ]),
    chart(latencyMs ? duration(latencyMs.p95) : "-", latencyMs ? "p95; p50 " + duration(latencyMs.p50) : "latency", "Mean latency", [
      bars(means, Math.max(...means), "")
    ]))
}
`
