package fieldpass.platform

import android.app.Activity
import android.os.Bundle
import android.view.View
import android.widget.Button
import android.widget.TextView
import fieldpass.EnrollmentLink
import fieldpass.Fieldpass
import fieldpass.FieldpassException
import kotlinx.coroutines.MainScope
import kotlinx.coroutines.cancel
import kotlinx.coroutines.launch

/**
 * Enrols with a link that came in an intent, once the person has seen the hub's host and agreed. Any app
 * or web page can send such a link, and the hub that it names would get all of the phone's work.
 *
 * It is not exported until the app gives it an intent filter.
 */
public class EnrollActivity : Activity() {
    private val scope = MainScope()
    private val message by lazy { requireViewById<TextView>(R.id.fieldpass_message) }
    private val confirm by lazy { requireViewById<Button>(R.id.fieldpass_confirm) }

    override fun onCreate(saved: Bundle?) {
        super.onCreate(saved)
        if (isFromRecents) return returnToApp()
        setContentView(R.layout.fieldpass_enroll)
        requireViewById<View>(R.id.fieldpass_cancel).setOnClickListener { finish() }
        // `dataString` keeps the fragment, where the secret is.
        val link = EnrollmentLink.find(intent.dataString)
        if (link == null) {
            message.setText(R.string.fieldpass_bad_link)
            confirm.visibility = View.GONE
        } else {
            requireViewById<TextView>(R.id.fieldpass_host).text = link.host
            confirm.setOnClickListener { enroll(link) }
        }
    }

    override fun onDestroy() {
        scope.cancel()
        super.onDestroy()
    }

    private fun enroll(link: EnrollmentLink) = scope.launch {
        confirm.isEnabled = false
        message.setText(R.string.fieldpass_enrolling)
        try {
            val fieldpass = Fieldpass.of(this@EnrollActivity)
            fieldpass.requestLocalNetwork(this@EnrollActivity)
            fieldpass.enroll(link.url)
            returnToApp(evenFromAnotherTask = true)
        } catch (error: FieldpassException) {
            message.text = error.message
            confirm.isEnabled = true
        }
    }
}
