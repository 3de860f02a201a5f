package fieldpass.platform

import android.app.Activity
import android.app.Application
import android.net.ConnectivityManager
import android.net.Network
import android.os.Bundle
import android.os.Handler
import android.os.Looper
import fieldpass.Fieldpass

/** Tells the agent when the app is on screen and, while it is, when the network changes. */
internal class Presence(private val app: Application) : Application.ActivityLifecycleCallbacks {
    private val sync by lazy { Fieldpass.of(app).autoSync }
    private val connectivity by lazy { checkNotNull(app.getSystemService(ConnectivityManager::class.java)) }
    private val main = Handler(Looper.getMainLooper())
    private var started = 0

    private val network = object : ConnectivityManager.NetworkCallback() {
        override fun onAvailable(network: Network) = sync.onNetworkChanged()
    }

    // Some Android 11 builds throw from these calls. Without them `watch` still retries by itself.
    private val leave = Runnable {
        sync.isOnScreen.value = false
        runCatching { connectivity.unregisterNetworkCallback(network) }
    }

    override fun onActivityStarted(activity: Activity) {
        started += 1
        main.removeCallbacks(leave)
        if (sync.isOnScreen.compareAndSet(expect = false, update = true)) {
            runCatching { connectivity.registerDefaultNetworkCallback(network) }
        }
    }

    override fun onActivityStopped(activity: Activity) {
        started -= 1
        if (started == 0) main.postDelayed(leave, LINGER_MILLIS)
    }

    override fun onActivityCreated(activity: Activity, saved: Bundle?) = Unit

    override fun onActivityResumed(activity: Activity) = Unit

    override fun onActivityPaused(activity: Activity) = Unit

    override fun onActivitySaveInstanceState(activity: Activity, saved: Bundle) = Unit

    override fun onActivityDestroyed(activity: Activity) = Unit

    private companion object {
        /** Turning the phone stops one activity before it starts the next. */
        const val LINGER_MILLIS = 1000L
    }
}
