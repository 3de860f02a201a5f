package com.example.meters

import android.text.InputType
import android.widget.LinearLayout
import fieldpass.KeyState
import fieldpass.State
import fieldpass.Status

/** Enrolment, sign-in, the PIN and the change of shift. */
class AccessPanel(private val app: MainActivity, private val box: LinearLayout) {
    private val fieldpass = app.fieldpass

    private val enrolment = box.column().apply {
        val link = field(R.string.link_hint, InputType.TYPE_CLASS_TEXT or InputType.TYPE_TEXT_VARIATION_URI)
        link.isSaveEnabled = false
        button(R.string.enroll) {
            app.act {
                fieldpass.enroll(link.text.toString())
                link.text.clear()
                app.say("")
            }
        }
    }
    private val retry = box.button(R.string.try_again) { app.act { fieldpass.refreshStatus() } }
    private val pin =
        box.field(R.string.pin_hint, InputType.TYPE_CLASS_NUMBER or InputType.TYPE_NUMBER_VARIATION_PASSWORD)
    private val unlock = box.button(R.string.unlock) { withPin(fieldpass::unlock) }
    private val setPin = box.button(R.string.set_pin) {
        withPin {
            fieldpass.setPin(it)
            app.say(app.getString(R.string.pin_set))
        }
    }
    private val lock = box.button(R.string.lock) { app.act { fieldpass.lock() } }
    private val others = box.column()
    private val signIn = box.button(R.string.sign_in) { app.act { fieldpass.signIn(app) } }
    private val signOut = box.button(R.string.sign_out) { app.act { fieldpass.signOut() } }

    init {
        pin.isSaveEnabled = false
        box.showIf(false)
    }

    fun show(status: Status) {
        val operator = status.current
        val isUsable = status.keys == KeyState.AVAILABLE && status.state != State.REVOKED
        val isWorking = status.state == State.ACTIVE || status.state == State.GRACE
        box.showIf(true)
        enrolment.showIf(status.state == State.UNENROLLED)
        retry.showIf(status.keys == KeyState.LOCKED)
        pin.showIf(status.operators.isNotEmpty())
        unlock.showIf(status.state == State.LOCKED && operator?.hasPin == true)
        setPin.showIf(isWorking || operator?.mustSetPin == true)
        lock.showIf(isWorking && operator?.hasPin == true)
        signIn.showIf(isUsable)
        signIn.setText(if (isWorking) R.string.sign_in_other else R.string.sign_in)
        signOut.showIf(operator != null)
        others.removeAllViews()
        for (other in status.operators.filter { it.email != operator?.email }) {
            others.button(app.getString(R.string.switch_to, other.name)) {
                withPin { fieldpass.switchOperator(other.email, it.ifEmpty { null }) }
            }
        }
    }

    private fun withPin(use: suspend (String) -> Unit) = app.act {
        val typed = pin.text.toString()
        pin.text.clear()
        app.say("")
        use(typed)
    }
}
