/** Everything in a store expires: what is to be kept for good is kept for a hundred years. */
export const LONGEST_MS = 100 * 365 * 864e5
