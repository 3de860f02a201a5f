package fieldpass.support

import fieldpass.keys.KeyHardware
import fieldpass.platform.keystoreSymptom
import java.security.Key
import java.security.KeyPairGenerator
import java.security.ProviderException
import java.security.interfaces.ECPublicKey
import java.security.spec.ECGenParameterSpec
import java.util.concurrent.ConcurrentHashMap
import javax.crypto.KeyGenerator

/** The JVM's keys where a phone has its Keystore. All above it is the code that ships. */
internal class SoftwareHardware(override val hasStrongBox: Boolean = false) : KeyHardware {
    val keys = ConcurrentHashMap<String, Key>()
    val inStrongBox: MutableSet<String> = ConcurrentHashMap.newKeySet()

    @Volatile override var isUnlocked = true

    /** Each stands between a call and its result, to throw or to change it. */
    @Volatile var onFind: (name: String, found: Key?) -> Key? = { _, found -> found }

    @Volatile var onMake: (name: String, inStrongBox: Boolean) -> Unit = { _, _ -> }

    @Volatile var onDelete: (name: String) -> Unit = {}

    override fun makeSigningKey(name: String, inStrongBox: Boolean): ECPublicKey {
        val pair = KeyPairGenerator.getInstance("EC").apply { initialize(ECGenParameterSpec("secp256r1")) }.genKeyPair()
        keep(name, pair.private, inStrongBox)
        return pair.public as ECPublicKey
    }

    override fun makeWrappingKey(name: String, inStrongBox: Boolean) =
        keep(name, KeyGenerator.getInstance("AES").apply { init(256) }.generateKey(), inStrongBox)

    override fun find(name: String): Key? =
        if (isUnlocked) onFind(name, keys[name]) else throw ProviderException("Keystore not initialized")

    override fun delete(name: String) {
        onDelete(name)
        keys.remove(name)
        inStrongBox.remove(name)
    }

    override fun symptom(error: Throwable) = keystoreSymptom(error, hasErrorCodes = true)

    private fun keep(name: String, key: Key, isStrong: Boolean) {
        onMake(name, isStrong)
        keys[name] = key
        if (isStrong) inStrongBox += name
    }
}
