package fieldpass.keys

import java.security.Key
import java.security.interfaces.ECPublicKey

/** The little of the Keystore that [DeviceKeys] needs. Any call may throw anything. */
internal interface KeyHardware {
    val hasStrongBox: Boolean

    /** False from a restart until the first unlock. */
    val isUnlocked: Boolean

    fun makeSigningKey(name: String, inStrongBox: Boolean): ECPublicKey

    /** AES-256, for GCM. */
    fun makeWrappingKey(name: String, inStrongBox: Boolean)

    /** Null if there is none, but before Android 12 also if the Keystore did not answer. */
    fun find(name: String): Key?

    /** Succeeds if there is none. */
    fun delete(name: String)

    fun symptom(error: Throwable): Symptom
}

/** What one failure suggests, taken alone. */
internal enum class Symptom {
    LOCKED,

    /** The key is missing or will never work again, if the Keystore is to be believed. */
    LOST,
    UNCLEAR,
}

/** The error and its causes. Bounded, since causes can form a ring. */
internal fun Throwable.chain(): List<Throwable> = generateSequence(this) { it.cause }.take(8).toList()
