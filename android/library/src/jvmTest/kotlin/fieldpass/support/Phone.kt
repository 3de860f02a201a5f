package fieldpass.support

import fieldpass.Fieldpass
import fieldpass.Host
import fieldpass.SignInState
import fieldpass.Status
import fieldpass.core.ClockReading
import fieldpass.core.HostClock
import fieldpass.core.HostKeys
import fieldpass.keys.DeviceKeys
import fieldpass.sync.Scheduler
import kotlinx.coroutines.flow.filterNotNull
import kotlinx.coroutines.flow.first
import java.io.File
import java.util.concurrent.CopyOnWriteArrayList
import kotlin.time.Duration

/** Stands still until it is moved. */
class TestClock : HostClock {
    private val start = System.currentTimeMillis()

    @Volatile var elapsed = Duration.ZERO

    @Volatile var boot = "1"

    /** How far the wall clock is out. */
    @Volatile var error = Duration.ZERO

    @Volatile var fault: Throwable? = null

    override fun read(): ClockReading {
        fault?.let { throw it }
        return ClockReading(start + (elapsed + error).inWholeMilliseconds, elapsed.inWholeMilliseconds, boot)
    }
}

/** Notes what the system would have been asked for. */
internal class BookedJobs : Scheduler {
    val once = CopyOnWriteArrayList<Duration>()

    @Volatile var isPeriodic = false

    @Volatile var accepts = true

    override fun runOnce(after: Duration) = accepts && once.add(after)

    override fun runPeriodically() {
        isPeriodic = true
    }

    override fun cancelAll() {
        once.clear()
        isPeriodic = false
    }
}

/** The folder, keys, clock and jobs that outlive an app's process, and the process that now has them. */
internal class Phone(val folder: File) {
    val hardware = SoftwareHardware()
    val clock = TestClock()
    val jobs = BookedJobs()
    val settings = NetworkSettings()
    var app = launch(DeviceKeys(hardware))
        private set

    val status: Status get() = checkNotNull(app.status.value)

    suspend fun restart(keys: HostKeys = DeviceKeys(hardware), meanwhile: () -> Unit = {}) {
        app.close()
        meanwhile()
        app = launch(keys)
    }

    suspend fun signIn(email: String): SignInState = comeBack(walkSignIn(app.beginSignIn(email)))

    suspend fun comeBack(redirect: String): SignInState {
        app.redirects.accept(redirect).join()
        return app.signInState.value
    }

    suspend fun awaitStatus(wanted: (Status) -> Boolean) = app.status.filterNotNull().first(wanted)

    fun holds(text: String) = folder.walk().any { it.isFile && text in it.readText(Charsets.ISO_8859_1) }

    private fun launch(keys: HostKeys) =
        Fieldpass(Host(folder, "meters/1.0", REDIRECT, keys, clock, jobs, settings.network))
}
