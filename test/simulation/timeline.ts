/** A run as text, a line for each thing that happened. */
import { show } from "./checks/check.ts"
import type { Log } from "./log.ts"
import type { Moment } from "./world.ts"

export const timelineOf = (log: Log) => {
  const lines: Array<Moment & { text: string }> = []
  const add = (moment: Moment | undefined, text: string) => moment && lines.push({ ...moment, text })
  for (const each of [...log.calls, ...log.tries]) {
    const name = `${"work" in each ? "try" : "call"} ${each.id}`
    add(each.start, `${name} starts${"work" in each && each.picked ? ` on ${each.picked}` : ""}`)
    add(each.aborted, `${name} is aborted`)
    add(each.end, `${name} ${each.end?.failed ? "fails with" : "gives"} ${show(each.end?.value)}`)
  }
  for (const { firstItem, id } of log.tries) add(firstItem, `try ${id} gives its first item`)
  for (const { end, start, step } of log.actions) {
    const name = step.control?.name ?? (step.dispose ? "dispose" : "reconfigure")
    add(start, `${name} starts`)
    add(end, `${name} ends with ${show(end?.value)}`)
  }
  for (const { about, name, ...moment } of log.asked) add(moment, `  ${name}(${about?.from ?? ""})`)
  for (const { call, event, ...moment } of log.events) {
    const { _tag, data: _, key, reason = "", result = "" } = event as any
    add(moment, `  ${[_tag, key, reason, result, call && `of call ${call.id}`].filter(Boolean).join(" ")}`)
  }
  return lines.sort((a, b) => a.order - b.order).map(({ at, text }) => `${at.toFixed(3).padStart(10)}  ${text}`)
}
