package fieldpass.platform

import android.app.Activity
import android.os.Bundle
import fieldpass.Fieldpass

/** Takes the browser's redirect. Any app can start it; the agent accepts only a sign-in that it began. */
internal class RedirectActivity : Activity() {
    override fun onCreate(saved: Bundle?) {
        super.onCreate(saved)
        val url = intent.dataString
        if (url != null && saved == null && !isFromRecents) Fieldpass.of(this).redirects.accept(url)
        SignInActivity.closeTab(this)
        finish()
    }
}
