package fieldpass.sync

import com.sun.net.httpserver.HttpServer
import fieldpass.Attachment
import fieldpass.State
import fieldpass.SyncProgress
import fieldpass.support.Field
import fieldpass.support.OP1
import fieldpass.support.column
import fieldpass.support.inTheField
import fieldpass.support.until
import kotlinx.coroutines.CoroutineStart
import kotlinx.coroutines.Dispatchers
import kotlinx.coroutines.async
import kotlinx.coroutines.cancelAndJoin
import kotlinx.coroutines.flow.filterIsInstance
import kotlinx.coroutines.flow.first
import kotlinx.coroutines.flow.toList
import kotlinx.coroutines.flow.transformWhile
import kotlinx.coroutines.launch
import kotlinx.coroutines.runInterruptible
import java.io.File
import java.net.ServerSocket
import java.util.concurrent.atomic.AtomicInteger
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFalse
import kotlin.test.assertIs
import kotlin.test.assertTrue
import kotlin.time.Duration.Companion.minutes
import kotlin.time.Duration.Companion.seconds

class AutoSyncTest {
    @Test
    fun `on screen, work leaves and a revocation lands with no call from the app`() = inTheField {
        app.autoSync.isOnScreen.value = true
        val device = startShift()
        val captured = app.capture("reading", "{}")
        phone.awaitStatus { it.pending == 0uL }
        assertEquals(listOf(captured.id), hub.feed().column("id"))

        hub.revoke(device)
        phone.awaitStatus { it.state == State.UNENROLLED }
        until { hub.standing(device) == "wiped" && phone.hardware.keys.isEmpty() }

        // It starts again for the next enrolment.
        startShift()
        hub.disable(OP1)
        assertEquals(null, phone.awaitStatus { it.state == State.SIGNED_OUT }.current)
    }

    @Test
    fun `on screen, an outage is reported, signs nobody out and ends with the network's return`() = inTheField {
        startShift()
        hub.stop()
        app.capture("reading", "{}")
        val retry =
            async(start = CoroutineStart.UNDISPATCHED) {
                app.progress.filterIsInstance<SyncProgress.Retrying>().first()
            }
        app.autoSync.isOnScreen.value = true
        assertContains(retry.await().message, "could not be reached")
        assertEquals(State.ACTIVE, phone.status.state)

        hub.start()
        app.autoSync.onNetworkChanged()
        phone.awaitStatus { it.pending == 0uL }
        assertEquals(1, hub.feed().size)
    }

    @Test
    fun `progress counts an attachment's bytes and ends with the report`() = inTheField {
        startShift()
        val photo = File(folder, "photo").apply { writeBytes(ByteArray(2_000_000)) }
        app.capture("reading", "{}", listOf(Attachment.of(photo, "image/jpeg")))
        val heard = async(start = CoroutineStart.UNDISPATCHED) {
            app.progress.transformWhile { emit(it).run { it !is SyncProgress.Synced } }.toList()
        }
        val report = app.sync()

        val sent = heard.await().filterIsInstance<SyncProgress.Uploading>()
        assertEquals(sent.sortedBy { it.sent }, sent)
        assertTrue(sent.last().total >= 2_000_000 && sent.last().sent == sent.last().total, "$sent")
        assertEquals(report, assertIs<SyncProgress.Synced>(heard.await().last()).report)
    }

    @Test
    fun `cancelling a sync drops its connection and loses nothing`() = inTheField {
        val sync = launch(start = CoroutineStart.LAZY) { app.sync() }
        assertStopsWhileWaiting(start = sync::start, stop = sync::cancelAndJoin)
        assertTrue(sync.isCancelled)
    }

    @Test
    fun `leaving the screen stops the watch and leaves the work to a job`() = inTheField {
        assertStopsWhileWaiting({ app.autoSync.isOnScreen.value = true }, { app.autoSync.isOnScreen.value = false })
    }

    @Test
    fun `no job, in this process or the next, calls the hub before its Retry-After`() = inTheField {
        startShift()
        app.capture("reading", "{}")
        hub.stop()
        val calls = AtomicInteger()
        val busy = HttpServer.create(hub.address, 0)
        busy.createContext("/") {
            calls.incrementAndGet()
            it.requestBody.readAllBytes()
            it.responseHeaders.add("Retry-After", "600")
            it.sendResponseHeaders(429, -1)
            it.close()
        }
        busy.start()
        try {
            assertFalse(app.autoSync.background.run(isPeriodic = false))
            assertEquals(600.seconds, phone.jobs.once.last())
            val before = calls.get()
            phone.restart { phone.clock.elapsed += 4.minutes }
            app.autoSync.background.run(isPeriodic = true)
            assertEquals(before to 6.minutes, calls.get() to phone.jobs.once.last())
        } finally {
            busy.stop(0)
        }
        hub.start()
        phone.clock.elapsed += 6.minutes
        assertFalse(app.autoSync.background.run(isPeriodic = false))
        assertEquals(1, hub.feed().size)
    }

    /** In the hub's place is a server that never answers. A sync that went on would call it again. */
    private suspend fun Field.assertStopsWhileWaiting(start: () -> Unit, stop: suspend () -> Unit) {
        startShift()
        val captured = app.capture("reading", "{}")
        hub.stop()
        ServerSocket(hub.address.port, 1, hub.address.address).use { silent ->
            start()
            runInterruptible(Dispatchers.IO) { silent.accept() }.use { connection ->
                assertEquals('P'.code, connection.getInputStream().read())
                stop()
                runInterruptible(Dispatchers.IO) { connection.getInputStream().readAllBytes() }
            }
        }
        hub.start()
        assertEquals(1uL, app.refreshStatus().pending)
        assertEquals(emptyList(), hub.feed())
        assertFalse(app.autoSync.background.run(isPeriodic = false))
        assertEquals(listOf(captured.id), hub.feed().column("id"))
    }
}
