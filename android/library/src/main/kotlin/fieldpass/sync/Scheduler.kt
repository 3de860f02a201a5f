package fieldpass.sync

import kotlin.time.Duration

/** The system's jobs. Each waits for a network, outlives the process and a restart, and never throws. */
internal interface Scheduler {
    /** Replaces the one-off job. Returns whether the system took it. */
    fun runOnce(after: Duration): Boolean

    /** Leaves a periodic job that is already there alone, so that its turn is not put off. */
    fun runPeriodically()

    fun cancelAll()
}
