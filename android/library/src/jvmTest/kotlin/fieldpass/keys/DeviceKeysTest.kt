package fieldpass.keys

import android.security.KeyStoreException
import android.security.keystore.KeyPermanentlyInvalidatedException
import android.security.keystore.StrongBoxUnavailableException
import android.security.keystore.UserNotAuthenticatedException
import fieldpass.core.HostException
import fieldpass.platform.keystoreSymptom
import fieldpass.support.SoftwareHardware
import java.security.InvalidKeyException
import java.security.ProviderException
import java.security.UnrecoverableKeyException
import kotlin.test.Test
import kotlin.test.assertContentEquals
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertFalse

/** The exceptions here are Android's own classes. */
class DeviceKeysTest {
    private val hardware = SoftwareHardware(hasStrongBox = true)
    private val keys = DeviceKeys(hardware).apply { create("a") }
    private val secret = ByteArray(64) { 7 }
    private val wrapped = keys.wrap("a", secret)

    /** Android never lets an app make one of these. The numbers are the Keystore's and KeyMint's own. */
    private fun coded(number: Int) = InvalidKeyException("Keystore operation failed", KeyStoreException(number, "code"))

    private fun failOwnKeys(error: Throwable) {
        hardware.onFind = { name, found -> if (name.startsWith("a.")) throw error else found }
    }

    private inline fun <reified E : HostException> assertAllFail(note: String? = null) {
        assertFailsWith<E>(note) { keys.sign("a", secret) }
        assertFailsWith<E>(note) { keys.wrap("a", secret) }
        assertFailsWith<E>(note) { keys.unwrap("a", wrapped) }
    }

    @Test
    fun `a secret comes back only whole and under its own alias`() {
        assertContentEquals(secret, keys.unwrap("a", wrapped))
        assertFalse(wrapped.contentEquals(keys.wrap("a", secret)))
        keys.create("b")
        assertFailsWith<HostException.Failed> { keys.unwrap("b", wrapped) }
        for (damaged in listOf(wrapped.copyOf().also { it[20]++ }, wrapped.copyOf(5), ByteArray(0))) {
            assertFailsWith<HostException.Failed> { keys.unwrap("a", damaged) }
        }
    }

    @Test
    fun `StrongBox is used where it works, and left cleanly where it does not`() {
        assertEquals(setOf("a.sign", "a.wrap"), hardware.inStrongBox)
        keys.erase("a")

        hardware.onMake =
            { name, isStrong -> if (isStrong && name == "full.wrap") throw StrongBoxUnavailableException() }
        hardware.onFind = { name, found ->
            if (name == "faulty.sign" && name in hardware.inStrongBox) throw ProviderException("unusable") else found
        }
        for (alias in listOf("full", "faulty")) {
            assertEquals(65, keys.create(alias).size)
            assertEquals(64, keys.sign(alias, secret).size)
        }
        assertEquals(emptySet(), hardware.inStrongBox)
    }

    @Test
    fun `a key that a working Keystore does not have is gone`() {
        hardware.keys.clear()
        assertAllFail<HostException.Gone>()
        assertEquals(emptySet(), hardware.keys.keys.toSet())
    }

    @Test
    fun `a key that a working Keystore keeps calling invalid, missing or corrupt is gone`() {
        for (error in listOf(KeyPermanentlyInvalidatedException(), coded(KEY_NOT_FOUND), coded(VALUE_CORRUPTED))) {
            failOwnKeys(error)
            assertAllFail<HostException.Gone>("$error")
        }
    }

    @Test
    fun `a Keystore that finds no key at all, or condemns every key, is not believed`() {
        hardware.onFind = { _, _ -> null }
        assertAllFail<HostException.Failed>()
        hardware.onFind = { _, _ -> throw KeyPermanentlyInvalidatedException() }
        assertAllFail<HostException.Failed>()
    }

    @Test
    fun `no outage of any length makes a key look gone`() {
        for (length in 1..8) {
            var calls = 0
            hardware.onFind = { _, found -> found.takeIf { ++calls > length } }
            val outcome = runCatching { keys.unwrap("a", wrapped) }
            assertFalse(outcome.exceptionOrNull() is HostException.Gone, "after $length calls")
            if (length == 1) assertContentEquals(secret, outcome.getOrThrow())
        }
    }

    @Test
    fun `busy, unreachable and unexplained failures are only failures`() {
        val errors = listOf(
            coded(SYSTEM_ERROR),
            coded(SECURE_HW_BUSY),
            coded(HARDWARE_TYPE_UNAVAILABLE),
            UnrecoverableKeyException("Failed to obtain information about key"),
            NullPointerException(),
            Exception("a ring").also { it.initCause(Exception(it)) },
        )
        for (error in errors) {
            failOwnKeys(error)
            assertAllFail<HostException.Failed>("${error.cause}")
        }
    }

    @Test
    fun `a locked phone is locked, even if its keys look missing`() {
        for (error in listOf(ProviderException(UserNotAuthenticatedException()), coded(LOCKED))) {
            failOwnKeys(error)
            assertAllFail<HostException.Locked>("${error.cause}")
        }
        hardware.keys.clear()
        hardware.isUnlocked = false
        assertAllFail<HostException.Locked>()
    }

    @Test
    fun `before Android 13 error codes are not read`() {
        assertEquals(Symptom.UNCLEAR, keystoreSymptom(coded(KEY_NOT_FOUND), hasErrorCodes = false))
        assertEquals(Symptom.LOST, keystoreSymptom(KeyPermanentlyInvalidatedException(), hasErrorCodes = false))
    }

    @Test
    fun `an erase that half fails says so, and can be repeated`() {
        hardware.onDelete = { if (it == "a.wrap") throw ProviderException("busy") }
        assertEquals("busy", assertFailsWith<HostException.Failed> { keys.erase("a") }.text)
        assertEquals(setOf("a.wrap"), hardware.keys.keys.toSet())
        hardware.onDelete = {}
        repeat(2) { keys.erase("a") }
        assertEquals(emptySet(), hardware.keys.keys.toSet())
    }

    private companion object {
        const val LOCKED = 2
        const val SYSTEM_ERROR = 4
        const val KEY_NOT_FOUND = 7
        const val VALUE_CORRUPTED = 8
        const val SECURE_HW_BUSY = -48
        const val HARDWARE_TYPE_UNAVAILABLE = -68
    }
}
