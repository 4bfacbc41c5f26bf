/** A build's declarations as a graph of names. Helper types are seen through, so their names and files play no part. */
import { join } from "node:path"
import { type API, ModuleKind, type Symbol, SymbolFlags, type Type } from "typescript/sync"
import type { Build } from "./builds.ts"

export interface Node {
  /** The same for nodes with the same members. */
  readonly id: string
  /** By what each adds to a path: `.key`, `(1)` for an argument, `()` for a result, `<>` for contents, ` "literal"`. */
  readonly members: () => ReadonlyMap<string, Node>
}

type Member = readonly [label: string, type?: Type]

export const declarationsOf = (api: API, { dir, entries }: Build): Node => {
  const files = [...entries].map(([entry, { types }]) => [entry, join(dir, types)] as const)
  const options = { strict: true, module: ModuleKind.NodeNext, types: [] }
  const { checker } = api
    .createProgram(
      files.map(([, file]) => file),
      options
    )
    .getProject()

  const isOwn = ({ declarations }: Symbol): boolean =>
    declarations.length === 0 || declarations.some(({ path }) => path.toLowerCase().startsWith(dir.toLowerCase()))

  /** The plain types that a union, an intersection or a generic type is made of. Some unfold without end. */
  const partsOf = (type: Type | undefined, depth = 10): ReadonlyArray<Type> => {
    if (type === undefined || type.isIntrinsicType() || depth === 0) return []
    if (type.isObjectType() || type.isLiteralType()) return [type]
    const parts =
      type.isUnionType() || type.isIntersectionType()
        ? type.getTypes()
        : type.isConditionalType()
          ? [type.getTrueType(), type.getFalseType()]
          : [checker.getBaseConstraintOfType(type)]
    return parts.flatMap((part) => partsOf(part, depth - 1))
  }

  const propertiesOf = (type: Type): Array<Member> =>
    type
      .getProperties()
      .filter((key) => isOwn(key) && !key.name.startsWith("~"))
      // The name of a symbol key ends in a serial number.
      .map((key) => [`.${key.name.replace(/@\d+$/, "")}`, checker.getTypeOfSymbol(key)] as const)

  const membersOf = (type: Type): Array<Member> => {
    // Text with a space is a message for the compiler to show, not a choice.
    if (type.isLiteralType())
      return type.isStringLiteralType() && !type.value.includes(" ") ? [[` "${type.value}"`]] : []
    const symbol = type.getSymbol()
    const isForeign = symbol !== undefined && !isOwn(symbol)
    const contents = [
      ...(type.isTypeReference() && (isForeign || type.isTupleType()) ? checker.getTypeArguments(type) : []),
      ...type.getIndexInfos().map(({ valueType }) => valueType)
    ]
    const calls = (isForeign ? [] : type.getCallSignatures()).flatMap((signature): Array<Member> => [
      ["()", signature.getReturnType()],
      ...signature
        .getParameters()
        .map((_, index): Member => [`(${index + 1})`, checker.getParameterType(signature, index)])
    ])
    const properties = type.isTupleType() ? [] : propertiesOf(type)
    return [...properties, ...calls, ...contents.map((content): Member => ["<>", content])]
  }

  /** Also lists each key under its variant's tag, since another variant of the union may have the same key. */
  const variantsOf = (type: Type | undefined): Array<Member> =>
    (type?.isUnionType() ? type.getTypes() : []).flatMap((variant) => {
      const tag = checker.getTypeOfPropertyOfType(variant, "_tag") ?? checker.getTypeOfPropertyOfType(variant, "type")
      return tag?.isStringLiteralType() ? [[`[${tag.value}]`, variant] as const] : []
    })

  const typeNode = (types: ReadonlyArray<Type | undefined>): Node => ({
    id: [...new Set(types.map((type) => type?.id))].join(),
    members: () => {
      const members = [
        ...[...new Set(types.flatMap((type) => partsOf(type)))].flatMap(membersOf),
        ...types.flatMap(variantsOf)
      ]
      const byLabel = [...Map.groupBy(members, ([label]) => label)]
      return new Map(byLabel.map(([label, all]) => [label, typeNode(all.map(([, type]) => type))]))
    }
  })

  const moduleNode = (module: Symbol): Node => ({
    id: `module ${module.id}`,
    members: () => {
      const members = new Map<string, Node>()
      for (const exported of checker.getExportsOfModule(module)) {
        const symbol = exported.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported
        if (symbol.flags & SymbolFlags.Module) members.set(` ${exported.name}`, moduleNode(symbol))
        else if (symbol.flags & SymbolFlags.Value)
          members.set(` ${exported.name}`, typeNode([checker.getTypeOfSymbol(symbol)]))
        if (symbol.flags & SymbolFlags.Type)
          members.set(` type ${exported.name}`, typeNode([checker.getDeclaredTypeOfSymbol(symbol)]))
      }
      return members
    }
  })

  return {
    id: "package",
    members: () => new Map(files.map(([entry, file]) => [entry, moduleNode(checker.getSymbolOfSourceFile(file)!)]))
  }
}
