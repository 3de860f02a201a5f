package fieldpass.support

import fieldpass.SignInState
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.delay
import kotlinx.coroutines.runBlocking
import java.io.File
import kotlin.io.path.createTempDirectory
import kotlin.test.assertIs

/** One test's own hub and phone. */
internal class Field(val folder: File, val hub: Hub, val phone: Phone, scope: CoroutineScope) :
    CoroutineScope by scope {
    val app get() = phone.app

    /** Enrols the phone and signs the first operator in. Returns the device's id. */
    suspend fun startShift(): String = app.enroll(hub.link()).also { assertIs<SignInState.Finished>(phone.signIn(OP1)) }
}

internal fun inTheField(test: suspend Field.() -> Unit) {
    val folder = createTempDirectory("fieldpass").toFile()
    val phone = Phone(File(folder, "phone"))
    try {
        Hub(File(folder, "hub")).use { hub ->
            hub.start()
            hub.registerRedirect()
            runBlocking { Field(folder, hub, phone, this).test() }
        }
    } finally {
        runBlocking { phone.app.close() }
        folder.deleteRecursively()
    }
}

/** Waits without a deadline of its own: a slow machine is not a failure. */
suspend fun until(isSo: () -> Boolean) {
    while (!isSo()) delay(10)
}
