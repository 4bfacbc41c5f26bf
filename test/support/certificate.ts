import { generateKeyPairSync, sign } from "node:crypto"

const der = (tag, ...parts) => {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)))
  const length =
    body.length < 128
      ? [body.length]
      : body.length < 256
        ? [0x81, body.length]
        : [0x82, body.length >> 8, body.length & 255]
  return Buffer.concat([Buffer.from([tag, ...length]), body])
}

/** A fresh self-signed X.509 certificate, which no client trusts. */
export const selfSigned = () => {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519")
  const algorithm = der(0x30, der(6, [0x2b, 0x65, 0x70]))
  const name = der(0x30, der(0x31, der(0x30, der(6, [0x55, 4, 3]), der(0x0c, "test"))))
  const validity = der(0x30, der(0x17, "200101000000Z"), der(0x17, "490101000000Z"))
  const signed = der(
    0x30,
    der(2, [1]),
    algorithm,
    name,
    validity,
    name,
    publicKey.export({ type: "spki", format: "der" })
  )
  const base64 = der(0x30, signed, algorithm, der(3, [0], sign(null, signed, privateKey))).toString("base64")
  return {
    key: privateKey.export({ type: "pkcs8", format: "pem" }),
    cert: `-----BEGIN CERTIFICATE-----\n${base64.replace(/.{64}(?=.)/g, "$&\n")}\n-----END CERTIFICATE-----\n`
  }
}
