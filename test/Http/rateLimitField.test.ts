import { expect, it } from "vitest"
import { spentResets } from "../../src/Http/rateLimitField.ts"

it.each([
  ["no field has none", undefined, []],
  ["a spent quota", '"hourly";r=0;t=30', [30]],
  ["with its parameters in any order, and spaces", '"hourly"; t=30; r=00 ', [30]],
  ["each of several", '"a";r=0;t=1, "b";r=10;t=2,"c";r=0 ;t=3', [1, 3]],
  ["not one with no reset", '"a";r=0', []],
  ["nor one whose remainder only starts with 0", '"a";r=05;t=3', []],
  ["a name is not read", '"a;r=0;t=9;, \\" ;r=0;t=8;";r=4;t=1', []],
  ["draft 7", "limit=10, remaining=00, reset=15", [15]],
  ["draft 7, not spent", "limit=10, remaining=05, reset=15", []],
  ["draft 7, with no reset", "limit=10, remaining=0", []],
  ["what comes after 4,096 characters is not read", `${" ".repeat(4096)}"a";r=0;t=1`, []]
])("spentResets: %s", (_, field, seconds) => expect(spentResets(field)).toEqual(seconds))
