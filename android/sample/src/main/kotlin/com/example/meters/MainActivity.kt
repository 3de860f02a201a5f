package com.example.meters

import android.app.Activity
import android.graphics.Typeface
import android.os.Bundle
import android.view.View
import android.widget.LinearLayout
import android.widget.ScrollView
import android.widget.TextView
import fieldpass.Fieldpass
import fieldpass.FieldpassException
import fieldpass.SignInState
import kotlinx.coroutines.Job
import kotlinx.coroutines.MainScope
import kotlinx.coroutines.cancel
import kotlinx.coroutines.flow.filterNotNull
import kotlinx.coroutines.launch

/** One page, whose parts show and hide with the status. They are never rebuilt, so typing is never lost. */
class MainActivity : Activity() {
    val fieldpass by lazy { Fieldpass.of(this) }
    private val scope = MainScope()
    private var action: Job? = null
    private lateinit var notice: TextView
    private lateinit var reading: ReadingForm

    override fun onCreate(saved: Bundle?) {
        super.onCreate(saved)
        val frame = LinearLayout(this).apply {
            orientation = LinearLayout.VERTICAL
            fitsSystemWindows = true
        }
        // Outside the part that scrolls, so that the answer to a press is always in sight.
        notice = frame.label().apply {
            typeface = Typeface.DEFAULT_BOLD
            accessibilityLiveRegion = View.ACCESSIBILITY_LIVE_REGION_POLITE
            setPadding(dp(16), 0, dp(16), 0)
        }
        val page = LinearLayout(this).apply {
            orientation = LinearLayout.VERTICAL
            setPadding(dp(16), 0, dp(16), dp(16))
        }
        frame.addView(ScrollView(this).apply { addView(page) })
        val heading = page.label(getString(R.string.starting))
        reading = ReadingForm(this, page.column())
        val corrections = CorrectionsPanel(this, page.column())
        val access = AccessPanel(this, page.column())
        val queue = QueuePanel(this, page.column())
        setContentView(frame)

        scope.launch {
            fieldpass.status.filterNotNull().collect { status ->
                heading.text = listOfNotNull(status.current?.name, status.label, status.explanation).joinToString("\n")
                reading.show(status)
                access.show(status)
                reporting { corrections.show(status) }
                reporting { queue.show(status) }
            }
        }
        scope.launch { fieldpass.progress.collect(queue::show) }
        scope.launch { fieldpass.signInState.collect(::showSignIn) }
        act { fieldpass.refreshStatus() }
        if (saved == null) begin { fieldpass.requestLocalNetwork(this) }
    }

    override fun onResume() {
        super.onResume()
        reading.showPhoto()
    }

    override fun onDestroy() {
        scope.cancel()
        super.onDestroy()
    }

    fun say(words: String) {
        notice.text = words
    }

    /** One at a time, so that a glove's double press saves one reading. */
    fun act(work: suspend () -> Unit) {
        if (action?.isActive != true) action = begin(work)
    }

    /** For work that may wait long on the network, and must not hold up a reading. */
    fun begin(work: suspend () -> Unit): Job = scope.launch { reporting(work) }

    private suspend fun reporting(work: suspend () -> Unit) = try {
        work()
    } catch (error: FieldpassException) {
        say(error.message)
    }

    private fun showSignIn(state: SignInState) = when (state) {
        SignInState.Finishing -> say(getString(R.string.signing_in))
        is SignInState.Failed -> say(state.error.message)
        SignInState.Idle, is SignInState.Finished -> say("")
    }
}
