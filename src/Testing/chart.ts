import { invalid } from "../internal/options/invalid.ts"
import type { Interval, SimulationReport } from "./report.ts"

const WIDTH = 860
const [LEFT, RIGHT] = [64, 24]
const [PANEL, GAP] = [120, 48]
// Told apart with any kind of colour vision.
const colours = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"]

/** The width of a letter, on the generous side. */
const LETTER = 7

const escape = (text: string): string =>
  text.replace(/[&<>"]/g, (char) => `&#${char.charCodeAt(0)};`).replace(/[\p{Cc}\p{Cs}\uFFFE\uFFFF]/gu, " ")

const label = (x: number, y: number, text: string, attributes: string = ""): string =>
  `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${escape(text)}</text>`

const roundUp = (value: number): number => {
  const unit = 10 ** Math.floor(Math.log10(value))
  return unit * ([1, 1.2, 1.6, 2, 3, 4, 5, 6, 8].find((step) => unit * step >= value) ?? 10)
}

const format = (value: number): string => Number(value.toPrecision(3)).toLocaleString("en-US")

type Measure = (interval: Interval, seconds: number) => number | undefined

interface Panel {
  readonly title: string
  readonly measure: Measure
  /** Drawn dashed, from the first report. */
  readonly reference?: { readonly name: string; readonly measure: Measure }
  readonly logarithmic?: boolean
}

const panels: ReadonlyArray<Panel> = [
  {
    title: "Goodput, calls a second",
    measure: (each) => each.goodput,
    reference: { name: "capacity", measure: (each) => each.capacity }
  },
  {
    title: "Tries that reach the dependency, a second",
    measure: (each, seconds) => each.attempts / seconds,
    reference: { name: "calls offered", measure: (each, seconds) => each.offered / seconds }
  },
  { title: "Calls rejected, a second", measure: (each, seconds) => each.rejected / seconds },
  { title: "p99 latency of answered calls, ms (log scale)", measure: (each) => each.latencyMs?.p99, logarithmic: true }
]

/**
 * Draws reports over time as an SVG document, with a line for each label.
 *
 * @example
 * chart({ unprotected, adaptive }, { title: "3 times capacity" })
 */
export const chart = (
  reports: Readonly<Record<string, SimulationReport>>,
  options: { readonly title?: string | undefined } = {}
): string => {
  const runs = Object.entries(reports).map(([name, report], index) => ({
    name,
    report,
    colour: colours[index % colours.length]!
  }))
  if (runs.length === 0 || runs.some(({ report }) => !Array.isArray(report?.intervals))) {
    throw invalid("reports", Object.keys(reports), "reports by label, such as { mine: await simulate(...) }")
  }
  const duration = Math.max(...runs.map(({ report }) => report.intervals.length * report.intervalMs))
  const x = (millis: number): number => LEFT + ((WIDTH - LEFT - RIGHT) * millis) / duration
  const parts = [label(LEFT, 24, options.title ?? "Simulation", 'font-size="16" font-weight="bold"')]
  let [cursor, row] = [LEFT, 40]
  for (const { colour, name } of runs) {
    const width = 24 + LETTER * name.length
    if (cursor > LEFT && cursor + width > WIDTH - RIGHT) [cursor, row] = [LEFT, row + 18]
    parts.push(
      `<rect x="${cursor}" y="${row}" width="18" height="4" fill="${colour}"/>`,
      label(cursor + 24, row + 6, name)
    )
    cursor += width + 24
  }

  let top = row + 44
  for (const { logarithmic, measure, reference, title } of panels) {
    const valuesOf = (report: SimulationReport, of: Measure): Array<number> =>
      report.intervals.map((each) => of(each, report.intervalMs / 1000) ?? NaN)
    const lines = runs.map(({ colour, report }) => ({
      report,
      values: valuesOf(report, measure),
      style: `stroke="${colour}" stroke-width="1.8"`
    }))
    const dashed = reference === undefined ? [] : valuesOf(runs[0]!.report, reference.measure)
    const hasDashes = dashed.some(Number.isFinite)
    if (hasDashes)
      lines.push({
        report: runs[0]!.report,
        values: dashed,
        style: 'stroke="#333" stroke-dasharray="4 4"'
      })
    if (!lines.some(({ values }) => values.some((value) => value > 0))) continue
    const highest = lines
      .flatMap(({ values }) => values.filter(Number.isFinite))
      .reduce((a, b) => Math.max(a, b), logarithmic ? 10 : 1)
    const decades = Math.ceil(Math.log10(highest))
    const ticks = logarithmic
      ? Array.from({ length: decades + 1 }, (_, power) => 10 ** power)
      : [0, 0.5, 1].map((share) => share * roundUp(highest))
    const y = (value: number): number =>
      top + PANEL * (1 - (logarithmic ? Math.log10(Math.max(1, value)) / decades : value / ticks[2]!))
    parts.push(label(LEFT, top - 10, hasDashes ? `${title} (dashed: ${reference!.name})` : title, 'font-weight="bold"'))
    for (const tick of ticks) {
      parts.push(
        `<path d="M${LEFT} ${y(tick).toFixed(1)}H${WIDTH - RIGHT}" stroke="#ddd"/>`,
        label(LEFT - 8, Math.round(y(tick) + 4), format(tick), 'text-anchor="end"')
      )
    }
    for (let step = 0; step <= 6; step++)
      parts.push(
        label(
          x((duration * step) / 6),
          top + PANEL + 16,
          `${format((duration * step) / 6000)} s`,
          'text-anchor="middle" fill="#666"'
        )
      )
    for (const { report, style, values } of lines) {
      const points = values.map((value, index) =>
        Number.isFinite(value)
          ? `${Number.isFinite(values[index - 1]) ? "L" : "M"}${x((index + 0.5) * report.intervalMs).toFixed(1)} ${y(value).toFixed(1)}`
          : ""
      )
      parts.push(`<path d="${points.join("")}" fill="none" ${style}/>`)
    }
    top += PANEL + GAP
  }

  for (const { colour, name, report } of runs.filter((run) => run.report.total.circuitOpenings > 0)) {
    parts.push(
      label(LEFT, top - 10, `Circuit open (dark), half-open (pale) or closed (grey): ${name}`, 'font-weight="bold"'),
      `<rect x="${LEFT}" y="${top - 4}" width="${WIDTH - LEFT - RIGHT}" height="10" fill="#eee"/>`
    )
    for (const { circuit, startMs } of report.intervals.filter((each) => each.circuit !== "Closed")) {
      const width = (x(report.intervalMs) - LEFT + 0.3).toFixed(1)
      parts.push(
        `<rect x="${x(startMs).toFixed(1)}" y="${top - 4}" width="${width}" height="10" fill="${colour}" opacity="${circuit === "Open" ? 1 : 0.4}"/>`
      )
    }
    top += 36
  }
  const height = top - 12
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12" role="img">`,
    `<title>${escape(options.title ?? "Simulation")}</title><rect width="100%" height="100%" fill="#fff"/>`,
    ...parts,
    "</svg>\n"
  ].join("\n")
}
