package fieldpass.keys

import java.security.KeyPair
import java.security.KeyPairGenerator
import java.security.SecureRandom
import java.security.Signature
import java.security.SignatureException
import java.security.interfaces.ECPublicKey
import java.security.spec.ECGenParameterSpec
import java.security.spec.ECPoint
import java.util.HexFormat
import kotlin.random.Random
import kotlin.test.Test
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertTrue

class P256Test {
    // Seeded before its first use, this generator gives the same bytes each run.
    private val seeded = SecureRandom.getInstance("SHA1PRNG").apply { setSeed(4) }
    private val generator = KeyPairGenerator.getInstance("EC").apply {
        initialize(ECGenParameterSpec("secp256r1"), seeded)
    }

    private fun hex(text: String) = HexFormat.of().parseHex(text.replace(" ", ""))

    private fun KeyPair.sign(message: ByteArray) = Signature.getInstance("SHA256withECDSA").run {
        initSign(private, seeded)
        update(message)
        sign()
    }

    @Test
    fun `the JCA verifies each converted signature, short and sign-padded numbers included`() {
        val pair = generator.genKeyPair()
        val verifier = Signature.getInstance("SHA256withECDSAinP1363Format").apply { initVerify(pair.public) }
        // Signing goes on until r and s have each had every length. A short one is 1 in 512.
        val unmet = (31..33).flatMap { listOf('r' to it, 's' to it) }.toMutableSet()
        var count = 0
        while (++count <= 100 || unmet.isNotEmpty()) {
            val message = "message $count".toByteArray()
            val der = pair.sign(message)
            val isNew = unmet.removeAll(setOf('r' to der[3].toInt(), 's' to der[5 + der[3]].toInt()))
            if (count > 100 && !isNew) continue
            verifier.update(message)
            assertTrue(verifier.verify(rawSignature(der)), HexFormat.of().formatHex(der))
        }
    }

    @Test
    fun `a point is the tail of the JCA's own encoding, short coordinates included`() {
        val unmet = mutableSetOf(ECPoint::getAffineX, ECPoint::getAffineY)
        while (unmet.isNotEmpty()) {
            val key = generator.genKeyPair().public as ECPublicKey
            assertContentEquals(key.encoded.takeLast(65).toByteArray(), uncompressedPoint(key))
            unmet.removeAll { coordinate -> coordinate(key.w).bitLength() < 248 }
        }
    }

    @Test
    fun `tiny, over-padded and unpadded numbers are each given 32 bytes`() {
        val expected = hex("00".repeat(31) + "01" + "00".repeat(31) + "80")
        for (der in listOf("3007 020101 02020080", "3009 0203000001 02020080", "3006 020101 020180")) {
            assertContentEquals(expected, rawSignature(hex(der)), der)
        }
    }

    @Test
    fun `what is not a pair of P-256 numbers is refused`() {
        val malformed = listOf(
            "", "30", "3000", "3003 020101", "3106 020101 020101", "3006 030101 020101", "3005 0200 020101",
            "3006 020100 020101", "3006 020101 020201", "3006 02ff01 020101", "3006 020101 020101 00",
            "3007 020101 020101 00", "308106 020101 020101", "3026 0221${"01".repeat(33)} 020101",
        )
        for (der in malformed) assertFailsWith<SignatureException>(der) { rawSignature(hex(der)) }
    }

    @Test
    fun `a damaged signature gives 64 bytes or the one exception`() {
        val (random, der) = Random(4) to generator.genKeyPair().sign(byteArrayOf(1))
        repeat(5000) {
            val damaged = der.copyOf(if (random.nextBoolean()) der.size else random.nextInt(1, 80))
            repeat(2) { damaged[random.nextInt(damaged.size)] = random.nextInt().toByte() }
            runCatching { rawSignature(damaged) }
                .onSuccess { assertEquals(64, it.size) }
                .onFailure { assertEquals(SignatureException::class, it::class) }
        }
    }
}
