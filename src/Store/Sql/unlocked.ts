/** Writing to PostgreSQL without holding a lock between round trips. */
import { isConflict } from "./errors.ts"
import { AGAIN } from "./lane.ts"
import { tableOf } from "./schema.ts"
import {
  applied,
  type RowChange,
  CLOCK,
  GIVEN,
  idsOf,
  lockWaitOf,
  type Program,
  select,
  type RowId,
  type Written
} from "./transactions.ts"

/** How long a read may be acted on. Every row is kept for longer, so none can have come and been swept meanwhile. */
const FRESH_MS = 500

/** `xmin` shows whether a row has changed. The statement locks in the same order as a transaction does. */
function* comparing(target: RowId, changes: ReadonlyArray<RowChange>): Program<Written> {
  const [ids, table] = [idsOf(changes), tableOf(target)]
  const [rows, now] = yield* select(
    target,
    "keep_until::text, stored.xmin::text AS version",
    // This plans faster than a join. An id has no line break.
    "id = ANY (string_to_array($1::text, chr(10)))",
    ids.join("\n")
  )
  const [results, changed] = applied(changes, rows, now)
  if (changed.length === 0) return { results, changed: 0, added: 0 }
  const written = yield [
    `INSERT INTO ${table} AS stored (id, state, keep_until, policy, changed_at)
     SELECT id, state, keep, policy, at
     FROM (SELECT set_config('lock_timeout', $3, true) WHERE ${CLOCK.postgres}::float8 < $4::text::float8) AS fresh, ${GIVEN}
     ORDER BY id COLLATE "C"
     ON CONFLICT (id) DO UPDATE SET state = excluded.state, keep_until = excluded.keep_until, policy = excluded.policy, changed_at = excluded.changed_at
     WHERE stored.xmin::text = $2::text::jsonb ->> stored.id RETURNING id`,
    JSON.stringify(changed),
    JSON.stringify(Object.fromEntries(rows.map(({ id, version }) => [id, version]))),
    lockWaitOf(target),
    String(now + FRESH_MS)
  ]
  const lost = new Set(changed.map(({ id }) => id))
  for (const { id } of written) lost.delete(id as string)
  return {
    results: results.map((result, index) => (lost.has(changes[index]!.id) ? AGAIN : result)),
    changed: written.length,
    added: ids.length - rows.length
  }
}

/**
 * For PostgreSQL: `write` in two round trips instead of four. It reads with no lock, and then one statement writes those
 * rows that nobody has changed since.
 */
export function* writeUnlocked(target: RowId, changes: ReadonlyArray<RowChange>): Program<Written> {
  try {
    return yield* comparing(target, changes)
  } catch (error) {
    if (!isConflict(error)) throw error
    return { results: changes.map(() => AGAIN), changed: 0, added: 0 }
  }
}
