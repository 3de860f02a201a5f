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

    /** Booking the one-off job while it runs would stop it, so a request waits for its end. */
    private var isRunning = false
    private var isOwed = false

    /** There is something to send. */
    @Synchronized
    fun request() {
        if (isRunning) isOwed = true else book()
    }

    private fun book() {
        if (!isRequested) isRequested = scheduler.runOnce(maxOf(holdOff.left(), GATHER))
    }

    @Synchronized
    fun follow(isEnrolled: Boolean) {
        if (isEnrolled) return scheduler.runPeriodically()
        scheduler.cancelAll()
        isRequested = false
        isOwed = false
    }

    /** Returns whether the system should run the job again, after its back-off. */
    suspend fun run(isPeriodic: Boolean): Boolean {
        if (isPeriodic) {
            needsRetry()
            // A periodic job that asked for a back-off would give up its regular turns.
            return false
        }
        synchronized(this) {
            isRequested = false
            isRunning = true
            isOwed = false
        }
        // The system also books a job again when it has stopped it.
        var again = true
        try {
            again = needsRetry()
            return again
        } finally {
            synchronized(this) {
                isRunning = false
                if (isOwed && !again) book()
            }
        }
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
        book()
        return !isRequested
    }

    private companion object {
        /** Lets a burst of captures share one job. Android restricts an app that schedules too often. */
        val GATHER = 5.seconds
    }
}
