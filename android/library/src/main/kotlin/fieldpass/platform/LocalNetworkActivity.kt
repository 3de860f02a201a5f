package fieldpass.platform

import android.app.Activity
import android.content.Context
import android.content.Intent
import android.content.pm.PackageManager
import android.os.Build
import android.os.Bundle
import fieldpass.Fieldpass
import kotlinx.coroutines.CompletableDeferred

// Spelt out, because the library is compiled against an earlier Android.
internal const val ACCESS_LOCAL_NETWORK = "android.permission.ACCESS_LOCAL_NETWORK"
private const val ANDROID_17 = 37

/** An app that targets an earlier Android, and does not declare the permission, is granted it without asking. */
internal val Context.mayUseLocalNetwork: Boolean
    get() = Build.VERSION.SDK_INT < ANDROID_17 ||
        checkSelfPermission(ACCESS_LOCAL_NETWORK) == PackageManager.PERMISSION_GRANTED

/** Lies unseen beneath Android's prompt for the local network, since only an activity can hear the answer. */
internal class LocalNetworkActivity : Activity() {
    override fun onCreate(saved: Bundle?) {
        super.onCreate(saved)
        if (saved == null) requestPermissions(arrayOf(ACCESS_LOCAL_NETWORK), 0)
    }

    override fun onRequestPermissionsResult(code: Int, permissions: Array<String>, results: IntArray) {
        if (mayUseLocalNetwork) Fieldpass.of(this).autoSync.onNetworkChanged()
        release()
        finish()
    }

    override fun onDestroy() {
        if (isFinishing) release()
        super.onDestroy()
    }

    /** Only the main thread uses it. */
    companion object {
        private val waiting = mutableListOf<CompletableDeferred<Unit>>()

        suspend fun request(from: Activity): Boolean {
            if (from.mayUseLocalNetwork) return true
            val app = from.packageManager.getPackageInfo(from.packageName, PackageManager.GET_PERMISSIONS)
            if (ACCESS_LOCAL_NETWORK !in app.requestedPermissions.orEmpty()) return false
            val answered = CompletableDeferred<Unit>()
            waiting += answered
            from.startActivity(
                Intent(from, LocalNetworkActivity::class.java).addFlags(Intent.FLAG_ACTIVITY_SINGLE_TOP),
            )
            answered.await()
            return from.mayUseLocalNetwork
        }

        private fun release() {
            val released = waiting.toList()
            waiting.clear()
            released.forEach { it.complete(Unit) }
        }
    }
}
