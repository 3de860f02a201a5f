package com.example.meters

import android.content.ActivityNotFoundException
import android.text.InputType
import android.widget.LinearLayout
import fieldpass.Attachment
import fieldpass.State
import fieldpass.Status
import kotlinx.coroutines.NonCancellable
import kotlinx.coroutines.withContext
import org.json.JSONObject

/** A meter, its pressure and a photo. */
class ReadingForm(private val app: MainActivity, private val box: LinearLayout) {
    private val photo = PhotoProvider.file(app)
    private val meter = box.field(R.string.meter_hint, InputType.TYPE_CLASS_TEXT)
    private val pressure =
        box.field(R.string.pressure_hint, InputType.TYPE_CLASS_NUMBER or InputType.TYPE_NUMBER_FLAG_DECIMAL)
    private val camera = box.button(R.string.take_photo, ::takePhoto)

    init {
        box.button(R.string.save) { app.act(::save) }
        box.showIf(false)
    }

    fun show(status: Status) {
        box.showIf(status.state == State.ACTIVE || status.state == State.GRACE)
        // The agent's wipe covers its own files, and this one is the app's.
        if (status.state == State.REVOKED || status.state == State.UNENROLLED) photo.delete()
    }

    fun showPhoto() = camera.setText(if (photo.length() > 0) R.string.retake_photo else R.string.take_photo)

    private fun takePhoto() = try {
        app.startActivityForResult(PhotoProvider.cameraIntent(app), 0)
    } catch (_: ActivityNotFoundException) {
        app.say(app.getString(R.string.no_camera))
    }

    private suspend fun save() {
        val kpa = pressure.text.toString().replace(',', '.').toDoubleOrNull()?.takeIf { it.isFinite() }
        if (kpa == null || meter.text.isBlank()) return app.say(app.getString(R.string.incomplete))
        val reading = JSONObject().put("meter", meter.text.trim().toString()).put("pressure_kpa", kpa)
        val photos = if (photo.length() > 0) listOf(Attachment.of(photo, PhotoProvider.TYPE)) else emptyList()
        // The form is cleared only once the reading is durable, and then even if the screen is closing.
        withContext(NonCancellable) {
            val captured = app.fieldpass.capture("reading", reading.toString(), photos)
            photo.delete()
            meter.text.clear()
            pressure.text.clear()
            showPhoto()
            app.say(app.getString(R.string.saved, captured.seq.toString()))
        }
    }
}
