/** Any text, as plain ASCII that means nothing to a store. */

const escape = (unit: string): string => `%${unit.charCodeAt(0).toString(16).padStart(4, "0")}`

/** Works on UTF-16 code units, since UTF-8 would turn every lone surrogate into the same bytes. */
export const encode = (text: string): string => (/^[\w.@/-]*$/.test(text) ? text : text.replace(/[^\w.@/-]/g, escape))

export const decode = (text: string): string =>
  text.replace(/%([0-9a-f]{4})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)))
