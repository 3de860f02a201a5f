package com.example.meters

import android.widget.LinearLayout
import fieldpass.CaptureState
import fieldpass.QueueEntry
import fieldpass.State
import fieldpass.Status
import fieldpass.SyncProgress

/** What waits, what is on its way, and where the last few readings stand. */
class QueuePanel(private val app: MainActivity, private val box: LinearLayout) {
    private val totals = box.label()
    private val activity = box.label()

    init {
        box.button(R.string.send_now) { app.begin { app.fieldpass.sync() } }
        box.showIf(false)
    }

    private val recent = box.label()

    suspend fun show(status: Status) {
        box.showIf(status.state != State.UNENROLLED)
        totals.text = listOfNotNull(
            app.getString(R.string.backlog, status.pending.toString(), status.held.toString()),
            status.offlineSecondsLeft?.let { app.getString(R.string.offline_left, (it / 3600u).toString()) },
        ).plus(status.losses.map { it.text }).joinToString("\n")
        recent.text = ""
        if (status.state == State.ACTIVE || status.state == State.GRACE) {
            recent.text = app.fieldpass.queue(limit = 10).joinToString("\n", transform = ::describe)
        }
    }

    fun show(progress: SyncProgress) {
        activity.text = when (progress) {
            is SyncProgress.Uploading -> app.getString(
                R.string.uploading,
                100 * progress.sent / maxOf(progress.total, 1),
            )

            is SyncProgress.Retrying -> progress.message

            is SyncProgress.Syncing, is SyncProgress.Synced -> ""
        }
    }

    private fun describe(entry: QueueEntry): String {
        val words = when (entry.state) {
            CaptureState.QUEUED -> R.string.queued
            CaptureState.INCOMPLETE -> R.string.photo_waiting
            CaptureState.DELIVERED -> R.string.delivered
            CaptureState.HELD -> R.string.held
            CaptureState.DISCARDED -> R.string.discarded
            CaptureState.STRANDED -> R.string.stranded
            CaptureState.UNREADABLE -> R.string.unreadable
        }
        return app.getString(R.string.entry, entry.seq.toString(), app.getString(words))
    }
}
