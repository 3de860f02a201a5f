package fieldpass.platform

import android.app.Activity
import android.content.ActivityNotFoundException
import android.content.Intent
import android.net.Uri
import android.os.Bundle
import fieldpass.Fieldpass
import fieldpass.FieldpassException

/**
 * Lies unseen beneath the Custom Tab. An app cannot close a tab, but it can clear all that is above one
 * of its own activities. It holds nothing that matters: the sign-in under way is in the agent's store.
 */
internal class SignInActivity : Activity() {
    private var hasOpened = false

    override fun onCreate(saved: Bundle?) {
        super.onCreate(saved)
        hasOpened = saved?.getBoolean(OPENED) == true
    }

    override fun onNewIntent(intent: Intent) {
        super.onNewIntent(intent)
        setIntent(intent)
    }

    override fun onSaveInstanceState(saved: Bundle) {
        super.onSaveInstanceState(saved)
        saved.putBoolean(OPENED, hasOpened)
    }

    override fun onResume() {
        super.onResume()
        val url = intent.getStringExtra(URL)
        // The browser has come back, or the person has closed it.
        if (hasOpened || url == null) return returnToApp()
        hasOpened = true
        try {
            startActivity(customTab(url))
        } catch (error: ActivityNotFoundException) {
            Fieldpass.of(
                this,
            ).redirects.fail(FieldpassException.Failed(getString(R.string.fieldpass_no_browser), error))
            returnToApp()
        }
    }

    /** The session extra, even when null, asks for a Custom Tab. Other browsers open the page as usual. */
    private fun customTab(url: String) = Intent(Intent.ACTION_VIEW, Uri.parse(url))
        .addCategory(Intent.CATEGORY_BROWSABLE)
        .putExtras(Bundle().apply { putBinder("android.support.customtabs.extra.SESSION", null) })
        .putExtra("androidx.browser.customtabs.extra.SHARE_STATE", SHARE_STATE_OFF)
        .putExtra("androidx.browser.customtabs.extra.ENABLE_EPHEMERAL_BROWSING", intent.getBooleanExtra(PRIVATE, true))

    companion object {
        private const val URL = "url"
        private const val PRIVATE = "private"
        private const val OPENED = "opened"
        private const val SHARE_STATE_OFF = 2

        fun open(from: Activity, url: String, isPrivate: Boolean) =
            from.startActivity(Intent(from, SignInActivity::class.java).putExtra(URL, url).putExtra(PRIVATE, isPrivate))

        fun closeTab(from: Activity) = from.startActivity(
            Intent(from, SignInActivity::class.java)
                .addFlags(Intent.FLAG_ACTIVITY_CLEAR_TOP or Intent.FLAG_ACTIVITY_SINGLE_TOP),
        )
    }
}
