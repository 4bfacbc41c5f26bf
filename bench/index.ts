/** `npm run bench`, or `npm run bench -- speed` for one part. */
import { fetching } from "./fetch.ts"
import { scale } from "./scale.ts"
import { size } from "./size.ts"
import { speed } from "./speed.ts"
import { printRows, type Row } from "./table.ts"

const rows: Array<Row> = []
for (const [name, part] of Object.entries({ speed, fetch: fetching, size, scale }))
  if ((process.argv[2] ?? name) === name) rows.push(...(await part()))
printRows(rows)
// The peers' own timers would keep the process alive.
process.exit()
