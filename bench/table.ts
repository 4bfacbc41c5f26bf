/** Prints a Markdown table, ready for the docs. */
export const printTable = (head: ReadonlyArray<string>, rows: ReadonlyArray<ReadonlyArray<string>>): void => {
  const widths = head.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column]!.length)))
  const line = (cells: ReadonlyArray<string>): string =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column]!)).join(" | ")} |`
  console.log(["", line(head), line(widths.map((width) => "-".repeat(width))), ...rows.map(line)].join("\n"))
}

export const median = (values: ReadonlyArray<number>): number => values.toSorted((a, b) => a - b)[values.length >> 1]!

export const whole = (value: number): string => Math.round(value).toLocaleString("en-US")

export interface Row {
  readonly what: string
  readonly ours: string
  readonly peer: string
  readonly theirs: string
  /** Above 1, we are ahead. */
  readonly ratio: number
  readonly target?: number | undefined
}

export const printRows = (rows: ReadonlyArray<Row>): void =>
  printTable(
    ["Case", "Ours", "Beside", "Theirs", "Ratio", "Target"],
    rows.map(({ ours, peer, ratio, target, theirs, what }) => [
      what,
      ours,
      peer,
      theirs,
      ratio.toFixed(2),
      target === undefined ? "" : `${Number(target.toFixed(2))}${ratio < target ? " MISSED" : ""}`
    ])
  )
