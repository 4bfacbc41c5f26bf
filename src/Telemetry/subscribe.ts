import * as Effect from "effect/Effect"
import { dual } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { invalid } from "../internal/options/invalid.ts"
import type { ResilienceEvent } from "./Event.ts"
import { CurrentHub, Hub, hubOf, type Sink } from "./hub.ts"
import { BACKLOG, type Listener, listener, sinkOf, withCallData } from "./listener.ts"

// One value, so that all the layers of a program that need a hub get the same one.
const HubLayer: Layer.Layer<never> = Layer.effect(
  CurrentHub,
  Effect.map(CurrentHub, (outer) => new Hub(outer))
)

const attach = (sinks: () => ReadonlyArray<Sink>): Effect.Effect<void, never, Scope.Scope> =>
  Effect.flatMap(CurrentHub, (hub) => {
    if (hub === undefined)
      return Effect.die(
        invalid(
          "EventsLayer",
          undefined,
          "EventsLayer or TelemetryLayer to be provided around the policies and their listeners"
        )
      )
    return Effect.asVoid(
      Effect.acquireRelease(
        Effect.sync(() => sinks().map((sink) => hub.add(sink))),
        (removers) => Effect.sync(() => removers.forEach((remove) => remove()))
      )
    )
  })

export const sinkLayer = (sinks: () => ReadonlyArray<Sink>): Layer.Layer<never> =>
  Layer.provideMerge(Layer.effectDiscard(attach(sinks)), HubLayer)

/** Collects the events of the whole program, for `onEvent` and for `Resilience.events`. */
export const EventsLayer = (onEvent?: Listener): Layer.Layer<never> => {
  if (onEvent === undefined) return HubLayer
  listener.read(onEvent, "EventsLayer")
  return sinkLayer(() => [sinkOf(onEvent)])
}

/**
 * The events from when the stream starts until it ends. It needs `EventsLayer` or `TelemetryLayer` around it and the
 * policies. A consumer that falls 1,024 events behind loses the later ones, which are counted.
 */
export const events: Stream.Stream<ResilienceEvent> = Stream.unwrap(
  Effect.gen(function* () {
    const queue = yield* Queue.dropping<ResilienceEvent>(BACKLOG)
    yield* attach(() => [
      {
        receive: (event, env) => {
          if (!Queue.offerUnsafe(queue, withCallData(event, env))) hubOf(env)?.drop(event, env)
        }
      }
    ])
    return Stream.fromQueue(queue)
  })
)

/**
 * Hears the events of the policies inside one Effect. It needs no layer.
 *
 * @example
 * program.pipe(Resilience.onEvent((event) => console.log(event._tag)))
 */
export const onEvent: {
  (listener: Listener): <A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>
  <A, E, R>(self: Effect.Effect<A, E, R>, listener: Listener): Effect.Effect<A, E, R>
} = dual(2, <A, E, R>(self: Effect.Effect<A, E, R>, listen: Listener) => {
  const sink = sinkOf(listener.read(listen, "onEvent"))
  return Effect.flatMap(CurrentHub, (outer) => {
    const hub = new Hub(outer)
    hub.add(sink)
    return Effect.provideService(self, CurrentHub, hub)
  })
})
