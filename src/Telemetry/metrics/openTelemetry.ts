/** Records series on the app's OpenTelemetry meter. */
import { boundaries, instruments, type Labels, type Name, names } from "./instruments.ts"
import type { Backend, Series } from "./meter.ts"

type Observer = (result: { observe(value: number, attributes: Labels): void }) => void

interface InstrumentOptions {
  description: string
  unit?: string
  advice?: { explicitBucketBoundaries: Array<number> }
}

/** An OpenTelemetry `Meter`, as `getMeter` gives it. */
export interface OpenTelemetryMeter {
  createCounter(name: string, options: InstrumentOptions): { add(value: number, attributes: Labels): void }
  createHistogram(name: string, options: InstrumentOptions): { record(value: number, attributes: Labels): void }
  createObservableGauge(
    name: string,
    options: InstrumentOptions
  ): { addCallback(observer: Observer): void; removeCallback(observer: Observer): void }
}

export class OpenTelemetry implements Backend {
  private readonly meter: OpenTelemetryMeter
  private readonly recorders = new Map<Name, (value: number, labels: Labels) => void>()
  private readonly gauges: Array<readonly [Name, Labels, () => number]> = []
  private attachment: object | undefined

  constructor(meter: OpenTelemetryMeter) {
    this.meter = meter
  }

  series(name: Name, labels: Labels): Series {
    const record = this.recorders.get(name) ?? this.recorderOf(name)
    this.recorders.set(name, record)
    if (instruments[name][0] === "counter") record(0, labels)
    return (value) => record(value, labels)
  }

  gauge(name: Name, labels: Labels, read: () => number): void {
    this.gauges.push([name, labels, read])
  }

  attach(): () => void {
    const own = (this.attachment = {})
    for (const name of names.filter((each) => instruments[each][0] === "gauge")) {
      const gauge = this.meter.createObservableGauge(`resilience.${name}`, { description: instruments[name][1] })
      const observer: Observer = (result) => {
        for (const [of, labels, read] of this.gauges)
          if (of === name) result.observe(this.attachment === undefined ? 0 : read(), labels)
        // The SDK repeats a gauge's last value for ever, so the callback leaves only once it has said zero.
        if (this.attachment !== own) gauge.removeCallback(observer)
      }
      gauge.addCallback(observer)
    }
    return () => void (this.attachment = undefined)
  }

  private recorderOf(name: Name): (value: number, labels: Labels) => void {
    const [[type, description], id] = [instruments[name], `resilience.${name}`]
    if (type === "counter") {
      const counter = this.meter.createCounter(id, { description })
      return (value, labels) => counter.add(value, labels)
    }
    // The SDK's own buckets are for milliseconds.
    const advice = { explicitBucketBoundaries: [...boundaries] }
    const histogram = this.meter.createHistogram(id, { description, unit: "s", advice })
    return (value, labels) => histogram.record(value, labels)
  }
}
