import { frameOf } from "../../internal/call/frame.ts"
import * as O from "../../internal/options/options.ts"
import { type AnyEffect, type Env, retain } from "../../internal/platform/env.ts"
import { nowOf } from "../../internal/time/time.ts"
import type { Call } from "../policy.ts"
import { streamFields } from "../stream/effect.ts"
import { Flow } from "../stream/flow.ts"
import { StreamReader } from "../stream/reader.ts"
import { promisedSource, sourceOf } from "../stream/source.ts"
import { Attempt, type TryContext } from "./attempt.ts"
import { signal } from "./batch.ts"
import type { Runner } from "./runner.ts"

/** What a stream's function is told about its try. */
export interface StreamContext<Item = unknown> extends TryContext {
  /** With `resume`, the last item that the reader has had. Undefined until there is one. */
  readonly last: Item | undefined
}

class StreamAttempt extends Attempt implements StreamContext {
  readonly last: unknown
  readonly #env: Env

  constructor(env: Env, last: unknown) {
    super(env)
    this.#env = retain(env)
    this.last = last
  }

  /** The first item lifts the try's timeout. */
  override get timeLeftMs(): number {
    return Math.max(0, frameOf(this.#env).deadline - nowOf(this.#env))
  }
}

const options = O.struct({ ...streamFields, signal, resume: O.boolean })
const opener = O.callback<(context: StreamContext) => unknown>()

export const streamOf =
  (runner: Runner, name: string, protect: (self: AnyEffect, call: Call) => AnyEffect) =>
  (fn: unknown, given: unknown = {}): StreamReader<unknown> => {
    const open = opener.read(fn, "stream")
    const { idleTimeout = Infinity, resume = false, ...call } = options.read(given, "options")
    const flow = new Flow({ name, key: call.key, idleTimeout, resumes: resume })
    const source = promisedSource((env) => {
      const attempt = new StreamAttempt(env, flow.last)
      return { open: () => open(attempt), abort: (reason) => Attempt.abort(attempt, reason) }
    })
    return new StreamReader(flow, () =>
      runner.run(
        flow.run((attempt) => protect(attempt, call), source, sourceOf),
        call.signal
      )
    )
  }
