package fieldpass.sync

import fieldpass.FieldpassException
import fieldpass.State
import kotlin.time.Duration.Companion.seconds

/** Decides when a job is asked for, and what a job does when its turn comes. */
internal class BackgroundSync(
    private val scheduler: Scheduler,
    private val holdOff: HoldOff,
    private val isWatching: () -> Boolean,
    private val sync: suspend () -> Unit,
) {
    /** A one-off job is on its way and has not begun, so it will see whatever is queued now. */
    private var isRequested = false

    /** There is something to send. */
    @Synchronized
    fun request() {
        if (!isRequested) isRequested = scheduler.runOnce(maxOf(holdOff.left(), GATHER))
    }

    @Synchronized
    fun follow(isEnrolled: Boolean) {
        if (isEnrolled) return scheduler.runPeriodically()
        scheduler.cancelAll()
        isRequested = false
    }

    /** Returns whether the system should run the job again, after its back-off. */
    suspend fun run(isPeriodic: Boolean): Boolean {
        if (!isPeriodic) synchronized(this) { isRequested = false }
        // A periodic job that asked for a back-off would give up its regular turns.
        return needsRetry() && !isPeriodic
    }

    private suspend fun needsRetry(): Boolean {
        // The foreground does the work. The job stays booked in case the process dies there.
        if (isWatching()) return true
        if (holdOff.left().isPositive()) return postpone()
        return try {
            sync()
            false
        } catch (error: FieldpassException) {
            when (error) {
                is FieldpassException.TryLater -> !holdOff.left().isPositive() || postpone()

                // Only a person can mend these. The periodic job notices when a reviewer has.
                is FieldpassException.KeysGone, is FieldpassException.Refused, is FieldpassException.Denied -> false

                is FieldpassException.NotAllowed -> error.state != State.UNENROLLED

                else -> true
            }
        }
    }

    /** Books the end of the hold-off, and leaves it to the back-off if that fails. */
    @Synchronized
    private fun postpone(): Boolean {
        request()
        return !isRequested
    }

    private companion object {
        /** Lets a burst of captures share one job. Android restricts an app that schedules too often. */
        val GATHER = 5.seconds
    }
}
