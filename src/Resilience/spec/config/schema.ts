import * as Schema from "effect/Schema"
import type { Shape } from "../../../internal/options/options.ts"

const text = (pattern: RegExp): Schema.Top => Schema.String.check(Schema.isPattern(pattern))

const union = (members: ReadonlyArray<Schema.Top | undefined>): Schema.Top | undefined => {
  const present = members.filter((member) => member !== undefined)
  return present.length > 1 ? Schema.Union(present) : present[0]
}

/** The usual JSON spelling of an option, for editors. Undefined for one that only code can give. */
export const jsonFormOf = (shape: Shape): Schema.Top | undefined => {
  switch (shape._tag) {
    case "Code":
      return undefined
    case "Any":
      return Schema.Json
    case "Text":
      return Schema.String
    case "Boolean":
      return Schema.Boolean
    case "Choice":
      return Schema.Literals(shape.values)
    case "Number":
      return (shape.integer ? Schema.Int : Schema.Finite).check(Schema.isGreaterThanOrEqualTo(shape.min))
    case "Rate":
      return union([Schema.Finite.check(Schema.isBetween({ minimum: 0, maximum: 1 })), text(/^\s*[0-9.]+\s*%\s*$/u)])
    case "Duration":
      return union([
        Schema.Finite.check(Schema.isGreaterThanOrEqualTo(0)),
        text(/^\s*(?:0|Infinity|[0-9.]+\s*[A-Za-zµμ].*)\s*$/u)
      ])
    case "Union":
      return union(shape.members.map(jsonFormOf))
    case "List":
      return Schema.Array(jsonFormOf(shape.item)!)
    case "Dictionary":
      return Schema.Record(Schema.String, jsonFormOf(shape.item)!)
    case "Struct":
      return Schema.Struct(
        Object.fromEntries(
          Object.entries(shape.fields).flatMap(([key, field]) => {
            const form = jsonFormOf(field.shape)
            return form === undefined ? [] : [[key, Schema.optionalKey(form)]]
          })
        )
      )
  }
}
