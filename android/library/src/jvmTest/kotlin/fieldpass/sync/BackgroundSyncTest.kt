package fieldpass.sync

import fieldpass.FieldpassException
import fieldpass.State
import fieldpass.support.BookedJobs
import fieldpass.support.TestClock
import kotlinx.coroutines.runBlocking
import org.junit.jupiter.api.io.TempDir
import java.io.File
import kotlin.test.Test
import kotlin.test.assertEquals
import kotlin.test.assertFalse
import kotlin.test.assertTrue
import kotlin.time.Duration
import kotlin.time.Duration.Companion.days
import kotlin.time.Duration.Companion.hours
import kotlin.time.Duration.Companion.minutes
import kotlin.time.Duration.Companion.seconds

class BackgroundSyncTest(@TempDir folder: File) {
    private val jobs = BookedJobs()
    private val clock = TestClock()
    private val file = File(folder, "hold-off")
    private val holdOff = HoldOff(file, clock)
    private var isWatching = false
    private var syncs = 0
    private var during: () -> Unit = {}
    private val background = BackgroundSync(jobs, holdOff, { isWatching }) {
        syncs += 1
        during()
    }

    private fun runsAgain(isPeriodic: Boolean = false) = runBlocking { background.run(isPeriodic) }

    @Test
    fun `a job comes back only for what time can mend`() {
        assertFalse(runsAgain())
        val verdicts = mapOf(
            FieldpassException.TryLater("", null) to true,
            FieldpassException.KeysLocked("") to true,
            FieldpassException.DiskFull("") to true,
            FieldpassException.Failed("") to true,
            FieldpassException.NotAllowed("", State.REVOKED) to true,
            FieldpassException.NotAllowed("", State.UNENROLLED) to false,
            FieldpassException.KeysGone("") to false,
            FieldpassException.Refused("", "upload_closed") to false,
        )
        for ((error, again) in verdicts) {
            during = { throw error }
            assertEquals(again, runsAgain(), "$error")
            assertFalse(runsAgain(isPeriodic = true), "$error")
        }
    }

    @Test
    fun `a burst of captures books one job, and a capture during a job books another`() {
        repeat(1000) { background.request() }
        assertEquals(listOf(5.seconds), jobs.once)
        during = background::request
        runsAgain()
        assertEquals(2, jobs.once.size)
    }

    @Test
    fun `a request stops no running job, and cuts no back-off short`() {
        during = {
            background.request()
            throw FieldpassException.TryLater("", null)
        }
        assertTrue(runsAgain())
        assertEquals(emptyList(), jobs.once)
    }

    @Test
    fun `a booking that the system refused or that was cancelled is made again`() {
        jobs.accepts = false
        background.request()
        jobs.accepts = true
        background.request()
        assertEquals(1, jobs.once.size)
        background.follow(isEnrolled = false)
        background.request()
        assertEquals(1, jobs.once.size)
    }

    @Test
    fun `a job leaves the work to the foreground and stays booked`() {
        isWatching = true
        assertTrue(runsAgain())
        assertEquals(0, syncs)
    }

    @Test
    fun `a job that cannot book the end of a hold-off falls back on the back-off`() {
        holdOff.set(10.minutes)
        jobs.accepts = false
        assertTrue(runsAgain())
        assertEquals(0, syncs)
    }

    @Test
    fun `a hold-off is capped, and neither a restart nor a damaged file leaves one behind`() {
        holdOff.set(30.days)
        assertEquals(1.hours, holdOff.left())
        clock.boot = "2"
        assertEquals(Duration.ZERO, holdOff.left())
        for (damaged in listOf("", "x 2", "${Long.MAX_VALUE} 2")) {
            file.writeText(damaged)
            assertEquals(Duration.ZERO, holdOff.left(), damaged)
        }
    }
}
