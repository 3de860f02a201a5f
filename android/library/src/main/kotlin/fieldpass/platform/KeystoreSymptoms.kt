// What the Keystore's exceptions suggest. The telling one is often a cause of the one that is thrown.
package fieldpass.platform

import android.annotation.TargetApi
import android.os.Build
import android.security.KeyStoreException
import android.security.keystore.KeyPermanentlyInvalidatedException
import android.security.keystore.UserNotAuthenticatedException
import fieldpass.keys.Symptom
import fieldpass.keys.chain

/** [hasErrorCodes] is true from Android 13, where `KeyStoreException` became public. */
@TargetApi(Build.VERSION_CODES.TIRAMISU)
internal fun keystoreSymptom(error: Throwable, hasErrorCodes: Boolean): Symptom {
    val chain = error.chain()
    val coded = if (hasErrorCodes) chain.firstNotNullOfOrNull(::codedSymptom) else null
    return when {
        chain.any { it is UserNotAuthenticatedException } -> Symptom.LOCKED
        coded != null -> coded
        chain.any { it is KeyPermanentlyInvalidatedException } -> Symptom.LOST
        else -> Symptom.UNCLEAR
    }
}

@TargetApi(Build.VERSION_CODES.TIRAMISU)
private fun codedSymptom(error: Throwable): Symptom? = when {
    error !is KeyStoreException -> null
    error.requiresUserAuthentication() -> Symptom.LOCKED
    error.isTransientFailure -> Symptom.UNCLEAR
    error.numericErrorCode == KeyStoreException.ERROR_KEY_DOES_NOT_EXIST -> Symptom.LOST
    error.numericErrorCode == KeyStoreException.ERROR_KEY_CORRUPTED -> Symptom.LOST
    else -> null
}
