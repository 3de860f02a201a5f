package fieldpass.sync

import fieldpass.Connection
import fieldpass.FieldpassException
import fieldpass.Host
import fieldpass.Report
import fieldpass.SyncProgress
import fieldpass.orNull
import fieldpass.translating
import kotlinx.coroutines.CoroutineScope
import kotlinx.coroutines.CoroutineStart
import kotlinx.coroutines.delay
import kotlinx.coroutines.flow.MutableStateFlow
import kotlinx.coroutines.flow.collectLatest
import kotlinx.coroutines.flow.combine
import kotlinx.coroutines.flow.distinctUntilChanged
import kotlinx.coroutines.flow.filterNotNull
import kotlinx.coroutines.flow.map
import kotlinx.coroutines.launch
import java.io.File
import kotlin.time.Duration.Companion.seconds

/** Keeps an enrolled device in sync: by the agent's `watch` on screen, and by jobs off it. */
internal class AutoSync(private val agent: Connection, host: Host, private val scope: CoroutineScope) {
    private val holdOff = HoldOff(File(host.folder, "hold-off"), host.clock)

    val isOnScreen = MutableStateFlow(false)
    val background = BackgroundSync(host.scheduler, holdOff, isOnScreen::value) { syncNow() }

    init {
        val device = agent.status.filterNotNull().map { it.deviceId }.distinctUntilChanged()
        scope.launch {
            combine(device, isOnScreen, ::Pair).collectLatest { (id, isOnScreen) ->
                background.follow(isEnrolled = id != null)
                if (id == null) return@collectLatest
                // Also at each start, because a force-stop cancels an app's jobs.
                if (agent.status.value?.pending != 0uL) background.request()
                if (isOnScreen) keepWatching()
            }
        }
        scope.launch(start = CoroutineStart.UNDISPATCHED) {
            agent.progress.collect {
                // The job that takes over from `watch` must keep to what the hub asked of it.
                if (it is SyncProgress.Retrying) holdOff.set(it.after)
                if (it is SyncProgress.Synced) holdOff.clear()
            }
        }
    }

    suspend fun syncNow(): Report = agent.change {
        try {
            translating { sync() }
        } catch (error: FieldpassException.TryLater) {
            error.retryAfter?.let(holdOff::set)
            throw error
        }
    }

    /** Ends `watch`'s back-off, and replaces a request that the old network has left dead. */
    fun onNetworkChanged() {
        scope.launch { orNull { agent.call { nudge() } } }
    }

    /** `watch` ends with the enrolment, which the status then shows, or on a fault, which may pass. */
    private suspend fun keepWatching(): Nothing {
        // The PIN or the lease may have run out while the app was away.
        orNull { agent.refresh() }
        while (true) {
            orNull { agent.change { watch() } }
            delay(AFTER_FAULT)
        }
    }

    private companion object {
        val AFTER_FAULT = 5.seconds
    }
}
