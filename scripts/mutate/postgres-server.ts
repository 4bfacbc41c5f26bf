/** Stands in for `scripts/postgres-server.ts`. Starting PostgreSQL takes seconds, so mutants share one, which is emptied. */
import { Client } from "pg"
import type { PostgresServer } from "../postgres-server.ts"
import { shared } from "./settings.ts"

export const hasPostgres = true
export const howToGetPostgres = ""

const EMPTY = `
  SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid();
  DROP SCHEMA public CASCADE;
  CREATE SCHEMA public;
  GRANT USAGE ON SCHEMA public TO PUBLIC;
  DO $$ DECLARE role text; BEGIN
    FOR role IN SELECT rolname FROM pg_roles WHERE rolname !~ '^(pg_|postgres$)' LOOP EXECUTE format('DROP ROLE %I', role); END LOOP;
  END $$`

export const startPostgres = async (): Promise<Pick<PostgresServer, "config" | "stop">> => {
  const port = shared().postgresPort
  if (port === undefined) throw new Error("The area needs `postgres: true` in scripts/mutate/areas.ts")
  const config = { host: "127.0.0.1", port, user: "postgres", database: "postgres" }
  const client = new Client(config)
  await client.connect()
  await client.query(EMPTY).finally(() => client.end())
  return { config, stop: async () => {} }
}
