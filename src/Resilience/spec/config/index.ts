import * as ConfigProvider from "effect/ConfigProvider"
import * as Effect from "effect/Effect"
import type * as JsonSchema from "effect/JsonSchema"
import * as Schema from "effect/Schema"
import * as SchemaGetter from "effect/SchemaGetter"
import * as SchemaIssue from "effect/SchemaIssue"
import type { InvalidOptionsError } from "../../../Errors.ts"
import { fold, invalid } from "../../../internal/options/invalid.ts"
import * as O from "../../../internal/options/options.ts"
import { configKind, type PoliciesConfig as Policies, specsOf } from "../policies.ts"
import { httpFields, type HttpOptions } from "../httpOptions.ts"
import { mergeSpecs, type ReadSpec, specFields } from "../options.ts"
import type { Spec as SpecType } from "../types.ts"
import { Stack } from "../stack.ts"
import { isFile, jsonIn, variablesIn } from "./files.ts"
import { leavesUnder, namingVariables, nest } from "./flat.ts"
import { isMeant, type Path } from "./names.ts"
import { jsonFormOf } from "./schema.ts"

/** Reads configuration from outside the program. Values may be as people type them: `"3"`, `"50%"`, `"5 S"`, `"TRUE"`. */
export interface Loader<T, Defaults = T> {
  /** Checks a plain object, or the bytes or text of a JSON file, and lays it over `defaults`. Throws `InvalidOptionsError`. */
  readonly decode: (input: unknown, defaults?: Defaults) => T
  /** Reads the values under `prefix` from Effect's `ConfigProvider`: by default the environment. */
  readonly load: (
    prefix: string,
    defaults?: Defaults
  ) => Effect.Effect<T, InvalidOptionsError | ConfigProvider.SourceError>
  /** Reads variables such as `USERS_RETRY_RETRIES=3` from `process.env`, or the bytes or text of a `.env` file. Throws `InvalidOptionsError`. */
  readonly fromEnv: (
    prefix: string,
    env: Readonly<Record<string, string | undefined>> | string | Uint8Array | ArrayBuffer,
    defaults?: Defaults
  ) => T
  /** `decode` as a Schema, for use inside your own. */
  readonly schema: Schema.Codec<T, unknown>
  /** A JSON Schema (draft 2020-12) of the usual spelling, for editors and CI. */
  readonly jsonSchema: () => JsonSchema.JsonSchema
}

/** The environment cannot spell "userService" or "user-service" any other way than USER_SERVICE. */
const keyIn = (known: object, given: string): string =>
  Object.hasOwn(known, given) ? given : (Object.keys(known).find((key) => fold(key) === fold(given)) ?? given)

const childOf = (parent: unknown, key: string | number): unknown =>
  O.isRecord(parent) ? parent[keyIn(parent, String(key))] : undefined

const loaderOf = <T, Read extends object>(
  kind: O.Kind<Read>,
  merge: (base: Read, changes: Read) => Read,
  check: (value: Read) => unknown,
  inForce: (defaults: Read) => object = (defaults) => defaults
): Loader<T, unknown> => {
  const isOurs = (words: Path): boolean => isMeant(kind.shape, words)
  const decode = (given: unknown, defaults?: unknown): T => {
    const input = isFile(given) ? jsonIn(given) : given
    const read = kind.read(
      O.isRecord(input) && "$schema" in input
        ? Object.fromEntries(Object.entries(input).filter(([key]) => key !== "$schema"))
        : input,
      ""
    )
    const merged = defaults === undefined ? read : merge(kind.read(defaults, ""), read)
    check(merged)
    return merged as T & Read
  }
  const load: Loader<T, unknown>["load"] = (prefix, defaults) =>
    Effect.flatMap(leavesUnder(prefix), (all) =>
      O.reading(() => {
        const leaves = all.filter(([words]) => isOurs(words))
        // An empty spec protects nothing, so a mistyped prefix must not pass for one.
        if (leaves.length === 0 && defaults === undefined) {
          const others = all.slice(0, 5).map(([words]) => [prefix, ...words].join("_"))
          const hint =
            others.length === 0 ? "" : `. These are under the prefix, and name no option: ${others.join(", ")}`
          throw invalid(prefix, undefined, `at least one setting under this prefix, or defaults${hint}`)
        }
        const base = defaults === undefined ? {} : inForce(kind.read(defaults, ""))
        const nested = nest(kind.shape, leaves, prefix, (path) => path.reduce(childOf, base))
        return namingVariables(() => decode(nested, defaults), leaves, prefix)
      })
    )
  return {
    decode,
    load,
    fromEnv: (prefix, env, defaults) =>
      Effect.runSync(
        Effect.provideService(
          load(prefix, defaults),
          ConfigProvider.ConfigProvider, // A byte-order mark stays on the first name with some .env parsers, which would hide that setting.
          ConfigProvider.fromEnvRecord(
            Object.fromEntries(
              Object.entries(isFile(env) ? variablesIn(env, prefix, isOurs) : env).map(([name, value]) => [
                name.trim(),
                value
              ])
            )
          )
        )
      ),
    schema: Schema.Unknown.pipe(
      Schema.decodeTo(Schema.Unknown, {
        decode: SchemaGetter.transformEffect((input: unknown) =>
          Effect.mapError(
            O.reading(() => decode(input)),
            ({ message, option }) =>
              new SchemaIssue.Pointer(option.split(".").filter(Boolean), new SchemaIssue.InvalidValue({ message }))
          )
        ),
        encode: SchemaGetter.passthrough()
      })
    ) as unknown as Schema.Codec<T, unknown>,
    jsonSchema: () => {
      const { fields } = kind.shape as Extract<O.Shape, { readonly _tag: "Struct" }>
      const form = jsonFormOf({ _tag: "Struct", fields: { $schema: O.text, ...fields } })!
      const { definitions, schema } = Schema.toJsonSchemaDocument(form, { onExcessProperty: "error" })
      return { $schema: "https://json-schema.org/draft/2020-12/schema", ...schema, $defs: definitions }
    }
  }
}

/** A whole policy as data, with a key for each stage. `A` is what its `whenResult` predicates are given. */
export type Spec<A = unknown> = SpecType<A>

/**
 * Reads a spec from configuration. It may have the options of an HTTP client too.
 *
 * @example
 * Resilience.toPromise(Spec.fromEnv("USERS", process.env, { timeout: "2s" }))
 */
export const Spec: Loader<Spec, Spec & HttpOptions> = /* @__PURE__ */ loaderOf<Spec, ReadSpec>(
  /* @__PURE__ */ O.struct({ ...specFields, ...httpFields }),
  mergeSpecs,
  (spec) => new Stack(spec)
)

/** Default stages, and the named policies that build on them. */
export type PoliciesConfig = Policies

/** Reads the argument of `PoliciesLayer` from configuration. */
export const PoliciesConfig: Loader<PoliciesConfig> = /* @__PURE__ */ loaderOf(
  configKind,
  (base, changes) => {
    const policies = new Map(Object.entries(base.policies ?? {}))
    for (const [given, spec] of Object.entries(changes.policies ?? {})) {
      const name = keyIn(base.policies ?? {}, given)
      policies.set(name, mergeSpecs(policies.get(name) ?? {}, spec))
    }
    return { defaults: mergeSpecs(base.defaults ?? {}, changes.defaults ?? {}), policies: Object.fromEntries(policies) }
  },
  (config) => specsOf(config).forEach(([name, spec]) => new Stack(spec, `policies.${name}`)),
  ({ defaults, policies = {} }) => ({ defaults, policies: Object.fromEntries(specsOf({ defaults, policies })) })
)
