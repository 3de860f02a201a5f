package fieldpass.platform

import android.content.Context
import android.content.pm.PackageManager
import android.os.Build
import android.os.UserManager
import android.security.keystore.KeyGenParameterSpec
import android.security.keystore.KeyProperties
import fieldpass.keys.KeyHardware
import fieldpass.keys.Symptom
import java.security.Key
import java.security.KeyPairGenerator
import java.security.KeyStore
import java.security.interfaces.ECPublicKey
import java.security.spec.ECGenParameterSpec
import javax.crypto.KeyGenerator

/**
 * Keys in the Android Keystore. They are not tied to the screen lock: sync must work in a pocket, and
 * removing the lock would destroy such keys.
 */
internal class AndroidKeystore(private val context: Context) : KeyHardware {
    override val hasStrongBox: Boolean
        get() = context.packageManager.hasSystemFeature(PackageManager.FEATURE_STRONGBOX_KEYSTORE)

    override val isUnlocked: Boolean
        get() = checkNotNull(context.getSystemService(UserManager::class.java)).isUserUnlocked

    private val hasErrorCodes = Build.VERSION.SDK_INT >= Build.VERSION_CODES.TIRAMISU

    override fun makeSigningKey(name: String, inStrongBox: Boolean): ECPublicKey {
        val spec = KeyGenParameterSpec.Builder(name, KeyProperties.PURPOSE_SIGN)
            .setAlgorithmParameterSpec(ECGenParameterSpec("secp256r1"))
            .setDigests(KeyProperties.DIGEST_SHA256)
            .setIsStrongBoxBacked(inStrongBox)
        val generator = KeyPairGenerator.getInstance(KeyProperties.KEY_ALGORITHM_EC, PROVIDER)
        generator.initialize(spec.build())
        return generator.generateKeyPair().public as ECPublicKey
    }

    override fun makeWrappingKey(name: String, inStrongBox: Boolean) {
        val spec = KeyGenParameterSpec.Builder(name, KeyProperties.PURPOSE_ENCRYPT or KeyProperties.PURPOSE_DECRYPT)
            .setKeySize(256)
            .setBlockModes(KeyProperties.BLOCK_MODE_GCM)
            .setEncryptionPaddings(KeyProperties.ENCRYPTION_PADDING_NONE)
            .setIsStrongBoxBacked(inStrongBox)
        val generator = KeyGenerator.getInstance(KeyProperties.KEY_ALGORITHM_AES, PROVIDER)
        generator.init(spec.build())
        generator.generateKey()
    }

    // Not `containsAlias`, which answers false for any failure.
    override fun find(name: String): Key? = open().getKey(name, null)

    override fun delete(name: String) = open().deleteEntry(name)

    override fun symptom(error: Throwable): Symptom = keystoreSymptom(error, hasErrorCodes)

    // Each time anew: an old handle may be to a Keystore service that has since restarted.
    private fun open() = KeyStore.getInstance(PROVIDER).apply { load(null) }

    private companion object {
        const val PROVIDER = "AndroidKeyStore"
    }
}
