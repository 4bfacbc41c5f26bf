/** SHA-256, by FIPS 180-4. The web's own is asynchronous, and a key is needed at once. */
import { builtinModule } from "../platform/asyncContext.ts"

const fractionsOf = (count: number, root: (prime: number) => number): Int32Array => {
  const primes: Array<number> = []
  for (let n = 2; primes.length < count; n++) if (primes.every((prime) => n % prime !== 0)) primes.push(n)
  return Int32Array.from(primes, (prime) => Math.floor((root(prime) % 1) * 2 ** 32))
}

let constants: Int32Array | undefined

const turn = (word: number, by: number): number => (word >>> by) | (word << (32 - by))

/** Of the text's UTF-16 code units, low byte first, so that lone surrogates stay apart. In hex. */
export const portableDigest = (text: string): string => {
  const rounds = (constants ??= fractionsOf(64, Math.cbrt))
  const [state, words] = [fractionsOf(8, Math.sqrt), new Int32Array(64)]
  const units = Math.ceil((text.length + 5) / 32) * 32
  const unitAt = (index: number): number => {
    const unit = index === text.length ? 0x80 : text.charCodeAt(index) || 0
    return ((unit & 0xff) << 8) | (unit >>> 8)
  }
  for (let start = 0; start < units; start += 32) {
    for (let i = 0; i < 16; i++) words[i] = (unitAt(start + 2 * i) << 16) | unitAt(start + 2 * i + 1)
    if (start + 32 === units) words.set([Math.floor(text.length / 2 ** 28), text.length * 16], 14)
    for (let i = 16; i < 64; i++) {
      const [x, y] = [words[i - 15]!, words[i - 2]!]
      words[i] =
        words[i - 16]! +
        (turn(x, 7) ^ turn(x, 18) ^ (x >>> 3)) +
        words[i - 7]! +
        (turn(y, 17) ^ turn(y, 19) ^ (y >>> 10))
    }
    const work = state.slice()
    for (let i = 0; i < 64; i++) {
      const [a, b, c, e] = [work[0]!, work[1]!, work[2]!, work[4]!]
      const first =
        work[7]! +
        (turn(e, 6) ^ turn(e, 11) ^ turn(e, 25)) +
        ((e & work[5]!) ^ (~e & work[6]!)) +
        rounds[i]! +
        words[i]!
      work.copyWithin(1, 0)
      work[4]! += first
      work[0] = first + (turn(a, 2) ^ turn(a, 13) ^ turn(a, 22)) + ((a & b) ^ (a & c) ^ (b & c))
    }
    work.forEach((word, i) => (state[i]! += word))
  }
  return Array.from(state, (word) => (word >>> 0).toString(16).padStart(8, "0")).join("")
}

interface NodeCrypto {
  createHash(name: string): { update(text: string, encoding: string): { digest(encoding: string): string } }
}

/** The same, by the runtime's own code where there is any. */
export const digest = (text: string): string =>
  builtinModule<NodeCrypto>("node:crypto")?.createHash("sha256").update(text, "utf16le").digest("hex") ??
  portableDigest(text)
