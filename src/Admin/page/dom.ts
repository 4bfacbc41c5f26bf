/** The page's script, part 1: elements and numbers. A string always becomes a text node. */
export const dom = `
const byId = (id) => document.getElementById(id)

const h = (tag, { onclick, ...attributes }, ...children) => {
  const isSvg = tag === "svg" || tag === "path"
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag)
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value)
  element.onclick = onclick ?? null
  element.append(...children.flat(Infinity).filter(Boolean))
  return element
}

// Changes only what differs, so that a refresh keeps the focus, the selection and the scroll position.
const patch = (old, next) => {
  if (old.nodeType === Node.TEXT_NODE) return old.data === next.data || (old.data = next.data)
  for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name)
  for (const { name, value } of next.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value)
  old.onclick = next.onclick
  // A button or a circuit's row is paired by its id, so that the focus never ends up on another action.
  const unpaired = [...old.childNodes]
  const pairs = [...next.childNodes].map((child) => {
    const at = unpaired.findIndex((each) => each.nodeName === child.nodeName && each.dataset?.id === child.dataset?.id)
    return [at < 0 ? undefined : unpaired.splice(at, 1)[0], child]
  })
  for (const child of unpaired) child.remove()
  pairs.forEach(([kept, child], index) => {
    if (kept) patch(kept, child)
    if (old.childNodes[index] !== (kept ?? child)) old.insertBefore(kept ?? child, old.childNodes[index] ?? null)
  })
}

const count = (number) => Number(number).toLocaleString("en-US")
const rounded = (number) => count(Number(number.toPrecision(3)))
const duration = (given) => {
  const ms = Number(given)
  if (ms === Infinity) return "no limit"
  const [size, unit] = ms < 1e3 ? [1, "ms"] : ms < 12e4 ? [1e3, "s"] : ms < 72e5 ? [6e4, "min"] : [36e5, "h"]
  return rounded(ms / size) + " " + unit
}
const plural = (number, noun) => count(number) + " " + noun + (number === 1 ? "" : "s")
`
