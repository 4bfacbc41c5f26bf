/** How a backoff spreads its delays, so that callers who failed together do not return together. */
export type Jitter = "none" | "full" | "equal" | "decorrelated" | "smooth"

/** The delays of one run, from the `n`th delay before jitter and cap (n from 0) and a uniform draw. */
export type Spread = (n: number, plain: number, draw: number) => number

/** `base` is the first delay. A `bounded` curve does not grow by multiples, so its jitter must not either. */
export const spread = (jitter: Jitter, base: number, cap: number, bounded: boolean): Spread => {
  // Clipping to the cap would line callers up on it, so a delay past it falls anywhere in its upper half.
  const underCap = (delay: number, uniform: number): number => (delay <= cap ? delay : (cap * (1 + uniform)) / 2)
  switch (jitter) {
    case "none":
      return (_, plain) => Math.min(cap, plain)
    case "full":
      return (_, plain, draw) => Math.min(cap, plain) * draw
    case "equal":
      return (_, plain, draw) => (Math.min(cap, plain) * (1 + draw)) / 2
    case "decorrelated": {
      let previous = base
      return (_, plain, draw) => {
        const top = 3 * Math.max(base, bounded ? Math.min(previous, plain) : previous)
        const delay = base + (top - base) * draw
        return (previous = underCap(delay, (delay - cap) / (top - cap)))
      }
    }
    case "smooth": {
      // g(t) = 2^t tanh(sqrt(4t)), held divided by 2^n so that it cannot overflow.
      let previous = 0
      return (n, plain, draw) => {
        const current = 2 ** draw * Math.tanh(Math.sqrt(4 * (n + draw)))
        const delay = (plain * (current - previous / 2)) / 1.4
        previous = current
        return underCap(delay, draw)
      }
    }
  }
}
