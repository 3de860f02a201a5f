// The snippets of docs/android.md. The app does not use them; they are here to be compiled.
package com.example.meters

import android.app.Activity
import android.content.Context
import android.net.Uri
import fieldpass.Attachment
import fieldpass.Document
import fieldpass.Fieldpass
import fieldpass.FieldpassException
import fieldpass.State
import kotlinx.coroutines.flow.filterNotNull
import java.io.File
import java.net.HttpURLConnection
import java.net.URI

class Meters(private val activity: Activity) {
    private val fieldpass = Fieldpass.of(activity)

    // Once for each phone, with the text of the Plant Head's QR code.
    suspend fun enroll(scanned: String) = fieldpass.enroll(scanned)

    // Opens a Custom Tab. The status changes when the operator is back.
    suspend fun signIn() = fieldpass.signIn(activity)

    // Needs no signal. Once it returns, the library sees to the rest.
    suspend fun save(kpa: Int, photo: File) =
        fieldpass.capture("reading", """{"kpa": $kpa}""", listOf(Attachment.of(photo, "image/jpeg")))

    suspend fun follow(show: (State, waiting: ULong) -> Unit) =
        fieldpass.status.filterNotNull().collect { show(it.state, it.pending) }
}

suspend fun attachPicked(context: Context, picked: Uri, askForPin: () -> Unit, show: (String) -> Unit) {
    val fieldpass = Fieldpass.of(context)
    try {
        fieldpass.capture("inspection", "{}", listOf(Attachment.of(context, picked)))
    } catch (error: FieldpassException.NotAllowed) {
        if (error.state == State.LOCKED) askForPin() else show(error.message)
    } catch (error: FieldpassException) {
        show(error.message)
    }
}

suspend fun ownApi(fieldpass: Fieldpass, url: String): HttpURLConnection {
    val request = URI(url).toURL().openConnection() as HttpURLConnection
    fieldpass.headers("GET", url).forEach { (name, value) -> request.setRequestProperty(name, value) }
    return request
}

suspend fun offerWork(fieldpass: Fieldpass, order: Document, metres: Int, start: () -> Unit, show: (String) -> Unit) {
    val decision = fieldpass.may("execute:work-orders", resource = order.json, context = """{"distance_m": $metres}""")
    if (decision.allowed) start() else show(decision.message)
}
