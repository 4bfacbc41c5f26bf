/** The page's script, part 4: refreshing, and asking before a change. */
export const main = `
const REFRESH_MS = 2000
const TIMEOUT_MS = 10000
// A URL with a password in it cannot be fetched.
const url = location.origin + location.pathname + location.search
const shown = new Map()
let report

const call = async (init) => {
  const response = await fetch(url, { ...init, signal: AbortSignal.timeout(TIMEOUT_MS) })
  const body = await response.json().catch(() => undefined)
  if (!response.ok || body === undefined) throw new Error(body?.error ?? "The server answered " + response.status + ", and no report")
  return body
}

const say = (text, tone) => patch(byId("summary"), h("p", { id: "summary", role: "status", class: tone }, text))

const render = () => {
  if (report === undefined) return
  const [list, focused, wanted] = [byId("policies"), document.activeElement, byId("filter").value.toLowerCase()]
  const card = focused.closest("section")
  const all = report.policies
    .map((policy, index) => ({ policy, id: policy.name + " " + report.policies.slice(0, index).filter(({ name }) => name === policy.name).length, level: verdictOn(policy)[0] }))
    .sort((a, b) => b.level - a.level || a.id.localeCompare(b.id))
  const listed = all.filter(({ policy }) => policy.name.toLowerCase().includes(wanted))
  for (const [id, old] of shown) if (!listed.some((each) => each.id === id)) old.remove(), shown.delete(id)
  listed.forEach(({ id, policy }, index) => {
    if (shown.has(id)) patch(shown.get(id), cardOf(policy))
    else shown.set(id, cardOf(policy))
    if (list.children[index] !== shown.get(id)) list.insertBefore(shown.get(id), list.children[index] ?? null)
  })
  if (document.activeElement !== focused) (focused.isConnected ? focused : card)?.focus()
  byId("nothing").hidden = listed.length > 0
  const troubled = all.filter(({ level }) => level > 0).length
  const total = all.length + (all.length === 1 ? " policy" : " policies")
  say(troubled > 0 ? troubled + " of " + total + " in trouble" : total + ", none in trouble", troubled > 0 ? "bad" : "good")
  document.title = troubled > 0 ? "(" + troubled + ") Resilience" : "Resilience"
}

let updatedAt
const refresh = async () => {
  try {
    report = await call({ headers: { accept: "application/json", "x-resilience-page": "1" } })
    updatedAt = new Date()
    render()
  } catch (error) {
    say("Not updated" + (updatedAt ? " since " + updatedAt.toLocaleTimeString() : "") + ": " + (error.name === "TimeoutError" ? "the server does not answer" : error.message), "bad")
  }
}

const ask = ({ body, fields = [], question, scope }) => {
  const [dialog, form] = [byId("dialog"), byId("form")]
  byId("question").textContent = question
  byId("scope").textContent = scope
  byId("refusal").textContent = ""
  byId("fields").replaceChildren(
    ...fields.map(({ label, name, value }) => h("label", {}, label, h("input", { name, value, autocomplete: "off", autocapitalize: "off", spellcheck: "false" }))))
  form.onsubmit = async (event) => {
    event.preventDefault()
    if (form.ariaBusy === "true") return
    form.ariaBusy = "true"
    try {
      const command = body(Object.fromEntries(new FormData(form)))
      const { changes } = await call({ method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(command) })
      const shownAs = (option, value) => (option.endsWith(".duration") ? duration(value) : JSON.stringify(value))
      const made = changes.map(({ from, option, to }) => option + " from " + shownAs(option, from) + " to " + shownAs(option, to))
      byId("notice").textContent = new Date().toLocaleTimeString() + ", " + command.policy + (command.key ? " for " + command.key : "") + ": " + (made.join("; ") || "nothing differs")
      dialog.close()
    } catch (error) {
      byId("refusal").textContent = error.message
    }
    form.ariaBusy = "false"
    await refresh()
  }
  dialog.showModal()
  form.querySelector("input")?.select()
}

byId("cancel").onclick = () => byId("dialog").close()
byId("filter").oninput = render
for (;;) {
  await refresh()
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS))
}
`
