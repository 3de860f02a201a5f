package fieldpass

import fieldpass.core.Agent
import fieldpass.core.AgentException
import fieldpass.core.HostKeys
import fieldpass.core.Observer
import fieldpass.core.Setup
import fieldpass.keys.DeviceKeys
import fieldpass.support.Phone
import fieldpass.support.column
import fieldpass.support.inTheField
import fieldpass.support.until
import kotlinx.coroutines.runBlocking
import org.junit.jupiter.api.io.TempDir
import java.io.File
import java.util.concurrent.atomic.AtomicInteger
import kotlin.test.Test
import kotlin.test.assertContains
import kotlin.test.assertEquals
import kotlin.test.assertFailsWith
import kotlin.test.assertNull

class FaultsTest {
    @Test
    fun `bad input is refused with a sentence, and nothing is stored`() = inTheField {
        val cut = assertFailsWith<FieldpassException.InvalidInput> { app.enroll(hub.link().dropLast(5)) }
        assertContains(cut.message, Regex("^The enrolment link is not valid: .*cut short"))
        assertEquals(State.UNENROLLED, assertFailsWith<FieldpassException.NotAllowed> { app.beginSignIn(null) }.state)
        startShift()

        for ((kind, json) in listOf("reading" to "{", "" to "{}", "reading" to "\"\uD83D\"")) {
            assertFailsWith<FieldpassException.InvalidInput>("$kind $json") { app.capture(kind, json) }
        }
        val absent = Attachment.of(File(folder, "absent.jpg"), "image/jpeg")
        assertFailsWith<FieldpassException.InvalidInput> { app.capture("reading", "{}", listOf(absent)) }
        assertEquals(emptyList(), app.queue())
    }

    @Test
    fun `a link that another phone has used is refused with a code`() = inTheField {
        val link = hub.link()
        app.enroll(link)
        val other = Phone(File(folder, "other")).app
        val refusal = assertFailsWith<FieldpassException.Refused> { other.enroll(link) }
        other.close()
        assertEquals("link_used", refusal.code)
    }

    @Test
    fun `every error of the agent keeps its kind and its sentence`() {
        val errors = listOf(
            AgentException.Denied("Words.", "no_grant"),
            AgentException.DiskFull("Words."),
            AgentException.KeysGone("Words."),
            AgentException.Failed("Words."),
        )
        for (error in errors) {
            val translated = assertFailsWith<FieldpassException> { translating { throw error } }
            assertEquals(error::class.simpleName to "Words.", translated::class.simpleName to translated.message)
        }
    }

    @Test
    fun `keys that throw anything at all fail the call and cost nothing`() = inTheField {
        val device = startShift()
        val captured = app.capture("reading", "{}")
        for (thrown in listOf(IllegalStateException("no binder"), OutOfMemoryError("no binder"))) {
            val broken = object : HostKeys by DeviceKeys(phone.hardware) {
                override fun sign(alias: String, message: ByteArray) = throw thrown
            }
            phone.restart(broken)
            assertContains(assertFailsWith<FieldpassException.Failed> { app.sync() }.message, "no binder")
            assertEquals(device, phone.status.deviceId)
        }
        phone.restart()
        app.sync()
        assertEquals(listOf(captured.id), hub.feed().column("id"))
    }

    @Test
    fun `keys that keep failing can be abandoned, and the unsent work goes to a reviewer`() = inTheField {
        startShift()
        app.capture("reading", "{}")
        assertFailsWith<FieldpassException.NotAllowed> { app.abandonKeys() }

        val corrupt = object : HostKeys by DeviceKeys(phone.hardware) {
            override fun sign(alias: String, message: ByteArray) = error("invalid key blob")
        }
        phone.restart(corrupt)
        app.abandonKeys()
        assertEquals(State.UNENROLLED, phone.status.state)

        phone.restart()
        app.enroll(hub.link())
        assertEquals(1uL, app.sync().held)
    }

    @Test
    fun `a clock that throws fails the call, and the same instance carries on afterwards`() = inTheField {
        startShift()
        phone.clock.fault = IllegalStateException("no settings")
        assertContains(
            assertFailsWith<FieldpassException.Failed> {
                app.capture("reading", "1")
            }.message,
            "no settings",
        )
        assertFailsWith<FieldpassException.Failed> { app.sync() }
        assertFailsWith<FieldpassException.Failed> { app.refreshStatus() }

        phone.clock.fault = null
        val captured = app.capture("reading", "2")
        app.sync()
        assertEquals(listOf(captured.id), hub.feed().column("id"))
    }

    @Test
    fun `an observer that throws is called again, and fails nothing`() = inTheField {
        startShift()
        app.capture("reading", "{}")
        val (statuses, steps) = List(2) { AtomicInteger() }
        val thrower = object : Observer {
            override fun onStatus(status: Status) = error("status ${statuses.incrementAndGet()}")

            override fun onProgress(progress: fieldpass.core.SyncProgress) = error("step ${steps.incrementAndGet()}")
        }
        Agent(Setup(File(phone.folder, "agent").path, "test"), DeviceKeys(phone.hardware), phone.clock).use { agent ->
            agent.observe(thrower).use {
                until { statuses.get() > 0 }
                assertEquals(1uL, agent.sync().delivered)
                until { statuses.get() > 1 && steps.get() > 1 }
            }
        }
    }

    @Test
    fun `a folder that cannot be made is an error until it can`(@TempDir folder: File) = runBlocking {
        val obstacle = File(folder, "phone").apply { writeText("") }
        val app = Phone(obstacle).app
        assertFailsWith<FieldpassException.Failed> { app.refreshStatus() }
        assertNull(app.status.value)

        obstacle.delete()
        assertEquals(State.UNENROLLED, app.refreshStatus().state)
        app.close()
    }
}
