package fieldpass.keys

import fieldpass.core.HostException
import fieldpass.core.HostKeys
import java.security.Key
import java.security.PrivateKey
import java.security.Signature
import javax.crypto.Cipher
import javax.crypto.spec.GCMParameterSpec

/**
 * The agent's keys: one that signs and one that wraps, for each alias.
 *
 * "Gone" sends an operator to their Plant Head for a new link, so it takes three things: the key looks
 * lost, the Keystore then shows that it works by making and using another key, and the key still looks
 * lost afterwards. Everything else is "locked" or "failed", which cost nothing.
 */
internal class DeviceKeys(private val hardware: KeyHardware) : HostKeys {
    private class Missing : Exception("the key was not found")

    override fun create(alias: String): ByteArray = reporting {
        // Some phones have a StrongBox that is full, or that makes keys which it then cannot use.
        val strong = if (hardware.hasStrongBox) runCatching { makeProven(alias, true) }.getOrNull() else null
        strong ?: makeProven(alias, false)
    }

    override fun sign(alias: String, message: ByteArray): ByteArray = sorting { rawSignature(signDer(alias, message)) }

    override fun wrap(alias: String, secret: ByteArray): ByteArray = sorting { encrypt(wrapping(alias), secret) }

    override fun unwrap(alias: String, wrapped: ByteArray): ByteArray = sorting { decrypt(wrapping(alias), wrapped) }

    override fun erase(alias: String) = reporting {
        // The wrapping key guards the data, so it goes first. One failure does not spare the other key.
        listOf(wrapping(alias), signing(alias)).map { runCatching { hardware.delete(it) } }.forEach { it.getOrThrow() }
    }

    private fun makeProven(alias: String, inStrongBox: Boolean): ByteArray = try {
        val public = hardware.makeSigningKey(signing(alias), inStrongBox)
        val der = signDer(alias, SAMPLE)
        val verifier = Signature.getInstance(ECDSA).apply { initVerify(public) }
        check(verifier.apply { update(SAMPLE) }.verify(der)) { "a new key's signature is wrong" }
        makeProvenWrappingKey(wrapping(alias), inStrongBox)
        uncompressedPoint(public)
    } catch (error: Exception) {
        runCatching { erase(alias) }
        throw error
    }

    private fun makeProvenWrappingKey(name: String, inStrongBox: Boolean) {
        hardware.makeWrappingKey(name, inStrongBox)
        check(decrypt(name, encrypt(name, SAMPLE)).contentEquals(SAMPLE)) { "a new key does not undo its own work" }
    }

    private fun key(name: String): Key = hardware.find(name) ?: throw Missing()

    private fun signDer(alias: String, message: ByteArray): ByteArray = Signature.getInstance(ECDSA).run {
        initSign(key(signing(alias)) as PrivateKey)
        update(message)
        sign()
    }

    /** The nonce, which the Keystore insists on choosing, then the ciphertext and its tag. */
    private fun encrypt(name: String, secret: ByteArray): ByteArray = Cipher.getInstance(GCM).run {
        init(Cipher.ENCRYPT_MODE, key(name))
        val sealed = doFinal(secret)
        iv.also { check(it.size == NONCE_BYTES) { "the nonce has ${it.size} bytes" } } + sealed
    }

    private fun decrypt(name: String, wrapped: ByteArray): ByteArray = Cipher.getInstance(GCM).run {
        init(Cipher.DECRYPT_MODE, key(name), GCMParameterSpec(TAG_BITS, wrapped, 0, NONCE_BYTES))
        doFinal(wrapped, NONCE_BYTES, wrapped.size - NONCE_BYTES)
    }

    /** Tries twice, since the Keystore drops an operation when another app needs its slot. */
    private fun <T> sorting(use: () -> T): T {
        val first = runCatching(use).onSuccess { return it }.exceptionOrNull()
        val isSuspect = first?.let(::symptom) == Symptom.LOST && keystoreWorks()
        return runCatching(use).getOrElse { second ->
            throw if (isSuspect && symptom(second) == Symptom.LOST) HostException.Gone() else notGone(second)
        }
    }

    private fun <T> reporting(work: () -> T): T = runCatching(work).getOrElse { throw notGone(it) }

    private fun symptom(error: Throwable): Symptom = when {
        !hardware.isUnlocked -> Symptom.LOCKED
        error is Missing -> Symptom.LOST
        else -> hardware.symptom(error)
    }

    private fun notGone(error: Throwable): HostException = when (symptom(error)) {
        Symptom.LOCKED -> HostException.Locked()
        else -> HostException.Failed(error.chain().joinToString(": ") { it.message ?: it.javaClass.simpleName })
    }

    @Synchronized
    private fun keystoreWorks(): Boolean = runCatching {
        makeProvenWrappingKey(WITNESS, false)
    }.isSuccess.also { runCatching { hardware.delete(WITNESS) } }

    private fun signing(alias: String) = "$alias.sign"

    private fun wrapping(alias: String) = "$alias.wrap"

    private companion object {
        const val ECDSA = "SHA256withECDSA"
        const val GCM = "AES/GCM/NoPadding"
        const val NONCE_BYTES = 12
        const val TAG_BITS = 128
        const val WITNESS = "fieldpass.witness"

        /** As long as the secret that the agent wraps. */
        val SAMPLE = ByteArray(64) { it.toByte() }
    }
}
