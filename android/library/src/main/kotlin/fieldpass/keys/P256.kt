// The JCA's forms of a P-256 key and signature, turned into the agent's.
package fieldpass.keys

import java.math.BigInteger
import java.security.SignatureException
import java.security.interfaces.ECPublicKey

private const val WIDTH = 32
private const val SEQUENCE: Byte = 0x30
private const val INTEGER: Byte = 0x02

/** SEC 1 section 2.3.3: 4, then x and y. */
internal fun uncompressedPoint(key: ECPublicKey): ByteArray =
    byteArrayOf(4) + padded(key.w.affineX) + padded(key.w.affineY)

/**
 * From `SEQUENCE { INTEGER r, INTEGER s }` to r then s, each 32 bytes (RFC 7518 section 3.4).
 *
 * The numbers are read as unsigned, with any padding: this is the phone's own signature, and the hub
 * verifies it. No length at this size needs more than one byte.
 */
internal fun rawSignature(der: ByteArray): ByteArray {
    fun malformed(): Nothing = throw SignatureException("the signature is not a DER pair of P-256 numbers")

    if (der.size < 2 || der[0] != SEQUENCE || der[1].toInt() != der.size - 2) malformed()
    var at = 2

    fun number(): ByteArray {
        if (at + 2 > der.size || der[at] != INTEGER) malformed()
        val start = at + 2
        at = start + der[at + 1]
        if (at <= start || at > der.size) malformed()
        val value = BigInteger(1, der.copyOfRange(start, at))
        if (value.signum() == 0 || value.bitLength() > WIDTH * 8) malformed()
        return padded(value)
    }
    return (number() + number()).also { if (at != der.size) malformed() }
}

private fun padded(value: BigInteger): ByteArray =
    (ByteArray(WIDTH) + value.toByteArray()).takeLast(WIDTH).toByteArray()
