package fieldpass.sync

import fieldpass.core.HostClock
import java.io.File
import kotlin.time.Duration
import kotlin.time.Duration.Companion.hours
import kotlin.time.Duration.Companion.milliseconds

/**
 * How long jobs must leave the hub alone. It is on disk because each job may get a new process, and in
 * time since boot because the wall clock may be anything. If it cannot be kept or read, jobs go ahead.
 */
internal class HoldOff(private val file: File, private val clock: HostClock) {
    @Synchronized
    fun set(wait: Duration) {
        runCatching {
            val now = clock.read()
            file.writeText("${now.elapsedMillis + wait.coerceAtMost(LONGEST).inWholeMilliseconds} ${now.boot}")
        }
    }

    @Synchronized
    fun clear() {
        file.delete()
    }

    @Synchronized
    fun left(): Duration = runCatching {
        val (until, boot) = file.readText().split(' ', limit = 2)
        val now = clock.read()
        (until.toLong() - now.elapsedMillis).milliseconds.takeIf { boot == now.boot && it in Duration.ZERO..LONGEST }
    }.getOrNull() ?: Duration.ZERO

    private companion object {
        /** The agent's own cap on `Retry-After`. */
        val LONGEST = 1.hours
    }
}
