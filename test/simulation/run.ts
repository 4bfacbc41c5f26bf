/** Runs a history in virtual time, and then looks at what it has left behind. */
import { Context, Effect, Layer, Logger, Scope } from "effect"
import { EventsLayer, MemoryStoreLayer, Resilience, type ResilienceEvent, TelemetryLayer } from "../../src/index.ts"
import { heldIn, stillUnwell } from "./aftermath.ts"
import { controls } from "./controls.ts"
import { effectCaller } from "./effectCaller.ts"
import type { History, Step } from "./history.ts"
import { type Action, type Call, type Form, Log } from "./log.ts"
import { promiseCaller } from "./promiseCaller.ts"
import { watched } from "./watched.ts"
import { World } from "./world.ts"

/** Longer than any wait that a drawn spec allows. After this long with no activity, the run is over. */
const QUIET_MS = 15_000
const HOLD_MS = 42

const withLayer = (context: Context.Context<never>, layer: Layer.Layer<never>) =>
  Context.merge(
    context,
    Effect.runSync(Effect.provideContext(Layer.buildWithScope(layer, Scope.makeUnsafe()), context))
  )

export const run = async (history: History, seed: number, form: Form) => {
  const { listens, spec = {}, steps = [], telemetry = false } = history
  const world = new World(seed, history)
  const log = new Log(history, form, world)
  const logger = Logger.make(({ logLevel, message }) => {
    if (logLevel === "Error") log.loggedErrors.push(message)
  })
  const context = withLayer(world.context, Layer.merge(MemoryStoreLayer, Logger.layer([logger])))
  const atEvent = new Set<() => void>()

  const makeReplica = (replica: number) => {
    const listen = (event: ResilienceEvent) => {
      if (log.isOver) return
      const call = event.data as Call | undefined
      // In Effect, a call that is nested across clients has the listener of the outer one.
      log.events.push({ ...world.moment(), replica: form === "effect" && call ? call.replica : replica, event, call })
      for (const hear of atEvent) hear()
    }
    const options = { layer: Layer.succeedContext(context), onEvent: listens && listen, telemetry }
    if (form === "promises") return { client: Resilience.toPromise(watched(log, spec), options) as any }
    // The client shares the policy's state, and serves only for the controls.
    const policy = Resilience.standard(watched(log, spec))
    const sinks = Layer.merge(listens ? EventsLayer(listen) : Layer.empty, telemetry ? TelemetryLayer() : Layer.empty)
    return { client: Resilience.toPromise(policy, options), policy, context: withLayer(context, sinks) }
  }
  const replicas = (history.hasReplica ? [0, 1] : [0]).map(makeReplica)
  const startPromise = promiseCaller(
    log,
    replicas.map(({ client }) => client)
  )
  const startEffect = effectCaller(log, replicas)

  const startCall = (call: Call) => {
    const stop = form === "promises" ? startPromise(call) : startEffect(call)
    const abort = () => {
      const reason = { kind: "abort", of: call.id }
      // A stream goes on after that event, until its reader has had the last item.
      const hasEnded =
        call.end ??
        (!call.plan.stream && log.events.some((each) => each.call === call && each.event._tag === "CallEnded"))
      if (!hasEnded) log.abort(call, reason)
      stop(call.aborted?.reason ?? reason)
    }
    let { abortAtEvent: eventsLeft } = call.plan
    if (call.plan.abortAfter !== undefined) world.after(call.plan.abortAfter, abort)
    if (eventsLeft !== undefined) atEvent.add(() => --eventsLeft! === 0 && abort())
  }

  const act = async (action: Action) => {
    const { control, dispose, reconfigure } = action.step
    const { client } = replicas[action.replica]!
    if (dispose) return client.dispose(dispose)
    if (reconfigure)
      return Promise.all(replicas.map((each) => each.client.reconfigure(watched(log, { ...spec, ...reconfigure }))))
    const release = control && (await controls[control.name](client, { key: control.key }))
    if (typeof release === "function") world.after(HOLD_MS, () => ((action.released = log.now()), release()))
    return release
  }

  let stepsLeft = steps.length
  const take = (step: Step, index: number) => {
    const replica = history.hasReplica && step.onReplica ? 1 : 0
    stepsLeft--
    if (step.call) return startCall(log.startCall(String(index), step.call, replica))
    const action = { step, replica, start: log.now() }
    log.actions.push(action)
    act(action).then(
      (value) => log.end(action, false, value),
      (error) => log.end(action, true, error)
    )
  }

  // A client builds its layer, and so gets the virtual clock, at its first use.
  for (const { client } of replicas) void client.health()
  await world.settle()
  steps.forEach((step, index) => world.after(step.at ?? 0, () => take(step, index)))

  const isBusy = () => stepsLeft > 0 || [log.calls, log.actions].some((all) => all.some(({ end }) => !end))
  while (isBusy() && (await world.step(log.lastActivity + QUIET_MS)));
  if (isBusy()) return log
  const timersAtLastEnd = world.libraryTimers()
  while (await world.step(log.lastActivity + QUIET_MS));
  const timers = world.libraryTimers()

  const isDisposed = (replica: number) => log.actions.some((each) => each.step.dispose && each.replica === replica)
  const clients = replicas.flatMap(({ client }, replica) => (isDisposed(replica) ? [] : client))
  log.isOver = true
  log.after = { timersAtLastEnd, timers, held: await heldIn(world, clients), unwell: await stillUnwell(log, clients) }
  return log
}
