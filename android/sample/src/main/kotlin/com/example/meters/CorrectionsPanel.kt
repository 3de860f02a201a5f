package com.example.meters

import android.text.InputType
import android.widget.LinearLayout
import fieldpass.CaptureDetail
import fieldpass.ReviewState
import fieldpass.ReviewedCapture
import fieldpass.State
import fieldpass.Status
import org.json.JSONObject
import org.json.JSONTokener

/** What reviewers have said, the operator's last readings, and a form to correct one. */
class CorrectionsPanel(private val app: MainActivity, private val box: LinearLayout) {
    private val form = box.column()
    private val title = form.label()
    private val pressure =
        form.field(R.string.corrected_hint, InputType.TYPE_CLASS_NUMBER or InputType.TYPE_NUMBER_FLAG_DECIMAL)
    private val reason = form.field(R.string.reason_hint, InputType.TYPE_CLASS_TEXT)
    private val list = box.column()
    private var chosen: CaptureDetail? = null
    private var operator: String? = null

    init {
        form.button(R.string.amend) { app.act(::amend) }
        form.button(R.string.withdraw) { app.act(::withdraw) }
        form.button(R.string.cancel) { choose(null) }
        form.showIf(false)
        box.showIf(false)
    }

    suspend fun show(status: Status) {
        val isWorking = status.state == State.ACTIVE || status.state == State.GRACE
        box.showIf(isWorking)
        // The next operator must not see these values.
        if (status.current?.id != operator) {
            choose(null)
            list.removeAllViews()
        }
        operator = status.current?.id
        if (!isWorking) return

        val notes = app.fieldpass.reviews().filter { it.needsAction || it.review.state == ReviewState.DISCARDED }
        val readings = app.fieldpass.recent(limit = 10).filter { it.canAmend }
        list.removeAllViews()
        notes.forEach(::addNote)
        for (reading in readings) list.button(app.getString(R.string.correct, words(reading.json))) { choose(reading) }
    }

    private fun addNote(note: ReviewedCapture) {
        val comment = note.review.comment.orEmpty()
        if (note.needsAction) {
            val label = app.getString(R.string.returned_by, note.review.by, comment)
            list.button(label) { app.act { choose(app.fieldpass.show(note.id)) } }
        } else {
            list.label(app.getString(R.string.discarded_by, note.review.by, comment))
        }
    }

    private fun choose(reading: CaptureDetail?) {
        chosen = reading
        title.text = reading?.let { app.getString(R.string.correct, words(it.json)) }
        pressure.text.clear()
        reason.text.clear()
        form.showIf(reading != null)
        if (reading != null) pressure.requestFocus()
    }

    private suspend fun amend() {
        val reading = chosen ?: return
        val kpa = pressure.text.toString().replace(',', '.').toDoubleOrNull()?.takeIf { it.isFinite() }
        if (kpa == null || reason.text.isBlank()) return app.say(app.getString(R.string.incomplete_correction))
        // A correction is the whole value, so it starts from the original.
        val corrected = fields(reading.json).put("pressure_kpa", kpa)
        app.fieldpass.amend(reading.id, corrected.toString(), reason = reason.text.toString())
        finish()
    }

    private suspend fun withdraw() {
        val reading = chosen ?: return
        if (reason.text.isBlank()) return app.say(app.getString(R.string.no_reason))
        app.fieldpass.withdraw(reading.id, reason.text.toString())
        finish()
    }

    private fun finish() {
        choose(null)
        app.say(app.getString(R.string.correction_saved))
    }

    private fun fields(json: String) = JSONTokener(json).nextValue() as? JSONObject ?: JSONObject()

    private fun words(json: String) =
        fields(json).run { app.getString(R.string.reading, optString("meter"), optString("pressure_kpa")) }
}
