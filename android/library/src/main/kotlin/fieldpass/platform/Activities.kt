// What the library's activities share.
package fieldpass.platform

import android.app.Activity
import android.content.Intent

/** Android is replaying an intent that was dealt with long ago. */
internal val Activity.isFromRecents: Boolean
    get() = intent.flags and Intent.FLAG_ACTIVITY_LAUNCHED_FROM_HISTORY != 0

/** Finishes, and opens the app if none of its screens lies beneath. */
internal fun Activity.returnToApp(evenFromAnotherTask: Boolean = false) {
    if (isTaskRoot || evenFromAnotherTask) packageManager.getLaunchIntentForPackage(packageName)?.let(::startActivity)
    finish()
}
